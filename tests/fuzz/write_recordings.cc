// write_recordings FOLDER: small perf.data files of simulated runs, for a fuzzer to start from.

#include <linux/perf_event.h>

#include <fstream>

#include "tests/trace/traced_run.h"

int main(int count, char** arguments) {
  using namespace ptmon::testing;
  if (count != 2) return 2;
  const uint64_t instruction = stepped().steps.at(stepped().pid).front();
  const std::vector<MemorySample> samples{{instruction, 0x1000, 9, PERF_MEM_OP_STORE}};
  for (const bool is_per_cpu : {false, true}) {
    for (const bool is_piped : {false, true}) {
      std::ofstream file(std::string(arguments[1]) + (is_per_cpu ? "/cpus" : "/threads") +
                         (is_piped ? ".piped" : ".data"));
      file << perf_file_of(stepped(),
                           simulate(stepped(), {.is_per_cpu = is_per_cpu, .ring_bytes = 600}),
                           {.is_piped = is_piped, .piece_bytes = 301, .samples = samples});
      if (!file.flush()) return 2;
    }
  }
}
