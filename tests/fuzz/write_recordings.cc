// write_recordings FOLDER: small perf.data files of simulated runs, for a fuzzer to start from.

#include <linux/perf_event.h>

#include <fstream>

#include "tests/support/pt/traced_run.h"

namespace ptmon::testing {
namespace {

bool write_recordings(const std::string& folder) {
  const uint64_t instruction = stepped().steps.at(stepped().pid).front();
  const std::vector<MemorySample> samples{{instruction, 0x1000, 9, PERF_MEM_OP_STORE}};
  for (const bool is_per_cpu : {false, true}) {
    for (const bool is_piped : {false, true}) {
      std::ofstream file(folder + (is_per_cpu ? "/cpus" : "/threads") +
                         (is_piped ? ".piped" : ".data"));
      file << perf_file_of(stepped(),
                           simulate(stepped(), {.is_per_cpu = is_per_cpu, .ring_bytes = 600}),
                           {.is_piped = is_piped, .piece_bytes = 301, .samples = samples});
      if (!file.flush()) return false;
    }
  }
  return true;
}

}  // namespace
}  // namespace ptmon::testing

int main(int count, char** arguments) {
  return count == 2 && ptmon::testing::write_recordings(arguments[1]) ? 0 : 2;
}
