#include "cli/trial_run.h"

#include <fmt/core.h>

#include <mutex>
#include <thread>

#include "cli/launch.h"
#include "common/error.h"
#include "decoder/pt/dump_trace.h"

// In assembly, so that the number of its instructions is known.
asm(R"(
  .pushsection .text
known_loop:
  .cfi_startproc
  dec %rdi
  jnz known_loop
  ret
  .cfi_endproc
known_loop_end:
  .popsection
)");
extern "C" [[gnu::visibility("hidden")]] void known_loop(uint64_t rounds);
extern "C" [[gnu::visibility("hidden")]] const char known_loop_end;
extern "C" [[gnu::visibility("hidden")]] const char own_start __asm__("__ehdr_start");

namespace ptmon::cli {
namespace {

namespace fs = std::filesystem;

class TemporaryFolder {
 public:
  explicit TemporaryFolder(const fs::path& parent) : path_(parent / ".doctor-XXXXXX") {
    if (mkdtemp(path_.data()) == nullptr) {
      throw Error(
          fmt::format("cannot write in {}. Name another folder in PTMON_DIR", parent.string()));
    }
  }
  TemporaryFolder(const TemporaryFolder&) = delete;
  TemporaryFolder& operator=(const TemporaryFolder&) = delete;
  ~TemporaryFolder() {
    std::error_code ignored;
    fs::remove_all(path_, ignored);
  }
  [[nodiscard]] fs::path path() const { return path_; }

 private:
  std::string path_;
};

}  // namespace

int act_as_trial_subject() {
  std::mutex mutex;
  std::thread([&] {
    const std::lock_guard lock(mutex);
    // Through a pointer, so that a block of the trace begins with the loop.
    void (*volatile loop)(uint64_t) = known_loop;
    loop(kKnownLoopInstructions / 2);
  }).join();
  return 0;
}

std::optional<decoder::Dump> dump_of_trial(const fs::path& folder, const char* sources) {
  const TemporaryFolder trial(folder);
  setenv("PTMON_SOURCES", sources, 1);
  setenv("PTMON_BUDGET", "100", 1);
  for (const char* name : {"PTMON_PT_FILTER", "PTMON_PT_RING_KB"}) unsetenv(name);
  run_under_monitor({fs::read_symlink("/proc/self/exe"), "doctor", std::string(kTrialSubjectFlag)},
                    trial.path());
  const fs::directory_iterator first(trial.path());
  return first != fs::directory_iterator() ? std::optional(decoder::read_dump(first->path()))
                                           : std::nullopt;
}

std::string check_known_loop(const decoder::Dump& dump) {
  if (!dump.trace_setup || dump.threads.empty()) return "the library recorded no trace";
  decoder::Binaries binaries;
  Catalog catalog;
  decoder::Snapshot snapshot(dump, binaries, catalog);
  const decoder::Dump::Module* program = snapshot.record_of(dump.executable_id());
  if (program == nullptr) return "the dump names no program";
  const uint64_t shift = program->head.begin - reinterpret_cast<uint64_t>(&own_start);
  const x86::Range loop{reinterpret_cast<uint64_t>(known_loop) + shift,
                        reinterpret_cast<uint64_t>(&known_loop_end) + shift};
  const format::Thread& thread = dump.threads.rbegin()->second.head;
  uint64_t instructions = 0;
  bool is_in_time = true;
  const BranchTrace trace = decoder::DumpTrace(snapshot).decode({});
  for (const Path& path : trace.paths) {
    for (size_t block = 0; block < path.blocks.size(); ++block) {
      if (!loop.contains(path.blocks[block].address())) continue;
      instructions += path.blocks[block].instructions();
      is_in_time &= path.time_of(block).begin <= thread.ended_at &&
                    path.time_of(block).end >= thread.started_at;
    }
  }
  if (instructions != kKnownLoopInstructions)
    return fmt::format("a loop of {} instructions was decoded as {}", kKnownLoopInstructions,
                       instructions);
  return is_in_time ? "" : "the trace's clock is not that of the system";
}

}  // namespace ptmon::cli
