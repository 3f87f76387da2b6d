#include "lab/launch/runner.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <string_view>

#include "common/error.h"
#include "common/os/text.h"
#include "lab/launch/process.h"
#include "lab/launch/results.h"
#include "lab/launch/watchdog.h"
#include "lab/protocol/arena.h"

namespace ptmon::lab {
namespace {

namespace fs = std::filesystem;

// What gdb must do for a program with Probing::kTraps: pass the probes' own faults, stop at a fatal
// signal, and serve the library's ByteExchange. The pipes keep gdb quiet.
constexpr std::string_view kGdbScript = R"(
define ptmon-pass-signals
  handle SIGILL SIGSEGV SIGBUS SIGFPE SIGABRT nostop noprint pass
end
define hook-run
  ptmon-pass-signals
end
define hook-start
  ptmon-pass-signals
end
ptmon-pass-signals

pipe with breakpoint pending on -- break ptmon_lab_failure | cat >/dev/null
commands
  silent
  handle SIGILL SIGSEGV SIGBUS SIGFPE SIGABRT stop print
  continue
end
pipe with breakpoint pending on -- break ptmon_lab_exchange if \
(((int *) $rdi)[3] = **(unsigned char **) $rdi, **(unsigned char **) $rdi = ((int *) $rdi)[2], 0) \
| cat >/dev/null
)";

fs::path make_scratch_folder() {
  const char* parent = std::getenv("TMPDIR");
  std::string path =
      fs::absolute(parent != nullptr && *parent != '\0' ? parent : "/tmp") / "ptmon-hunt-XXXXXX";
  if (mkdtemp(path.data()) == nullptr) {
    throw Error(fmt::format("cannot make {}: {}. Name a writable folder in TMPDIR", path,
                            os::error_text(errno)));
  }
  return path;
}

std::string end_of_file(const fs::path& path) {
  constexpr std::streamoff kMostBytes = 4096;
  std::ifstream file(path, std::ios::ate);
  const std::streamoff size = std::clamp<std::streamoff>(file.tellg(), 0, kMostBytes);
  std::string text(static_cast<size_t>(size), '\0');
  file.seekg(-size, std::ios::end).read(text.data(), size);
  return text;
}

template <typename Item, size_t kCapacity, typename Items>
void fill(List<Item, kCapacity>& list, const Items& items) {
  list.count = static_cast<uint32_t>(std::min(items.size(), kCapacity));
  std::copy_n(items.begin(), list.count, list.storage.begin());
}

Outcome outcome_of(int status, const std::set<int>& ok_statuses) {
  if (WIFSIGNALED(status)) return {.ending = Ending::kSignal, .code = WTERMSIG(status)};
  const int code = WEXITSTATUS(status);
  return {.ending = code == 0 || ok_statuses.contains(code) ? Ending::kPassed : Ending::kStatus,
          .code = code};
}

void stop_if_asked() {
  if (const int number = SignalWatch::stop_signal()) throw Interrupted{number};
}

}  // namespace

Runner::Runner(Subject subject, fs::path library)
    : subject_(std::move(subject)),
      library_(std::move(library)),
      arena_file_(os::sys(SYS_memfd_create, "ptmon-arena", MFD_CLOEXEC)) {
  const os::Descriptor& file = arena_file_;
  void* pages =
      file.valid() && ftruncate(file.get(), sizeof(Arena)) == 0
          ? mmap(nullptr, sizeof(Arena), PROT_READ | PROT_WRITE, MAP_SHARED, file.get(), 0)
          : MAP_FAILED;
  if (pages == MAP_FAILED) {
    throw Error(
        fmt::format("cannot reserve {} MB for the trace: {}. Raise `ulimit -v` and `ulimit -f`",
                    sizeof(Arena) >> 20, os::error_text(file.valid() ? errno : file.error())));
  }
  arena_ = static_cast<Arena*>(pages);
  signals_ = std::make_unique<SignalWatch>(arena_->driver_futex);
  scratch_ = make_scratch_folder();
  // The loader splits LD_PRELOAD at spaces and colons.
  if (library_.string().find_first_of(" :") != std::string::npos) {
    fs::create_symlink(library_, scratch_ / library_.filename());
    library_ = scratch_ / library_.filename();
  }
  probes_ = std::make_unique<ProbeServer>(subject_.modules, scratch_);
}

Runner::~Runner() {
  signals_.reset();
  munmap(arena_, sizeof(Arena));
  std::error_code ignored;
  fs::remove_all(scratch_, ignored);
}

Launch Runner::launch_for(const Trial& trial) const {
  const bool keeps_output = trial.keeps_output || !subject_.oracle.empty();
  Launch launch{.command = subject_.command,
                .folder = subject_.folder,
                .input = subject_.input,
                .output = keeps_output ? output() : "/dev/null",
                .errors = scratch_ / "errors"};
  if (trial.is_native) return launch;
  const char* others = std::getenv("LD_PRELOAD");
  // The padding keeps the stack at one address, whatever our own id is.
  launch.variables = {fmt::format("LD_PRELOAD={}{}{}", library_.string(),
                                  others != nullptr ? ":" : "", others != nullptr ? others : ""),
                      fmt::format("{}={:/>24}", kArenaVariable,
                                  fmt::format("/proc/{}/fd/{}", getpid(), arena_file_.get()))};
  // OpenMP's runtime has no probes, so a thread that spins in it would keep all others from
  // running.
  if (std::getenv("OMP_WAIT_POLICY") == nullptr)
    launch.variables.emplace_back("OMP_WAIT_POLICY=passive");
  if (trial.debugger.empty()) return launch;

  // Neither gdb nor its shell may load the library, so a wrapper sets the variables.
  std::string wrapper = "set exec-wrapper env";
  for (const std::string& variable : launch.variables) wrapper += " '" + variable + "'";
  const std::string script = scratch_ / "gdb";
  std::ofstream(script) << kGdbScript;
  Launch debugged{.command = trial.debugger, .folder = subject_.folder, .owns_terminal = true};
  debugged.command.insert(debugged.command.begin() + 1, {"-x", script, "-ex", wrapper});
  debugged.command.emplace_back("--args");
  debugged.command.insert(debugged.command.end(), subject_.command.begin(), subject_.command.end());
  return debugged;
}

void Runner::prepare_arena(const Trial& trial) {
  arena_->clear_results();
  arena_->stepping.summary = {};
  fallocate(arena_file_.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offsetof(Arena, mailbox),
            offsetof(Arena, events) - offsetof(Arena, mailbox));

  RunConfig& config = arena_->config;
  config.is_scheduled = trial.probing != Probing::kSurvey;
  config.uses_virtual_time = trial.uses_virtual_time;
  config.can_restart = !trial.debugger.empty();
  config.policy = trial.schedule.policy;
  config.seed = trial.schedule.seed;
  config.hold_timeout = trial.hold_timeout;
  fill(config.holds, trial.schedule.holds);
  fill(config.demotions, trial.schedule.demotions);
  fill(config.marks, trial.marks);
  config.follows_stores = trial.probing == Probing::kSteps;
  config.stepping_start = trial.stepping.start;
  fill(config.suppressions, trial.stepping.suppressions);
  fill(config.usual_timeouts, trial.usual_timeouts);
}

void Runner::watch(const Trial& trial, Run& run) {
  const RunProgress& progress = arena_->progress;
  Process process(launch_for(trial));
  run.pid = static_cast<uint32_t>(process.pid());
  uint64_t start = run.started_at;
  Watchdog watchdog(*arena_, start);
  while (true) {
    const uint32_t seen = arena_->driver_futex;
    stop_if_asked();
    const uint64_t now = os::now();
    run.elapsed = now - start;
    if (const auto status = process.poll()) {
      run.outcome = outcome_of(*status, subject_.ok_statuses);
      return;
    }
    if (!trial.is_native && probes_->serve(arena_->mailbox)) {
      start += os::now() - now;
      continue;
    }
    const uint64_t pause = arena_->config.is_scheduled ? watchdog.look(now) : 10 * os::kMillisecond;
    const uint64_t held = progress.held_time;
    const bool hangs_early =
        trial.early_hang_after != kNoLimit &&
        (watchdog.is_stalled() || progress.clock > trial.early_hang_after + held);
    if (hangs_early || run.elapsed > trial.hang_after + held) {
      run.outcome.ending = Ending::kHang;
      return sample_parked_threads(*arena_, run);
    }
    if (now >= trial.cut_short_at) {
      run.outcome.ending = Ending::kCutShort;
      return;
    }
    await_notify(arena_->driver_futex, seen, pause);
  }
}

bool Runner::is_output_right(uint64_t limit) const {
  Process oracle({.command = {"/bin/sh", "-c", subject_.oracle},
                  .variables = {"PTMON_OUTPUT=" + output().string()},
                  .folder = subject_.folder,
                  .input = output(),
                  .output = "/dev/null",
                  .errors = scratch_ / "oracle"});
  for (const uint64_t end = os::now() + limit; os::now() < end;) {
    const uint32_t seen = arena_->driver_futex;
    stop_if_asked();
    const auto status = oracle.poll();
    if (!status) {
      await_notify(arena_->driver_futex, seen, 100 * os::kMillisecond);
      continue;
    }
    // With these two statuses the shell says that it could not run a command.
    const int code = WIFEXITED(*status) ? WEXITSTATUS(*status) : -1;
    if (code != 126 && code != 127) return code == 0;
    throw Error(fmt::format("cannot run the oracle: {}Check the command after --oracle",
                            end_of_file(scratch_ / "oracle")));
  }
  throw Error(fmt::format("the oracle has not ended after {} s. It must read its input and exit",
                          limit / os::kSecond));
}

Run Runner::run(const Trial& trial) {
  prepare_arena(trial);
  if (!trial.is_native) probes_->begin_run(arena_->mailbox, trial.probing);
  Run run;
  run.started_at = os::now();
  watch(trial, run);
  if (!trial.is_native) {
    if (arena_->progress.pid == 0 && trial.debugger.empty() &&
        run.outcome.ending != Ending::kCutShort) {
      throw Error(
          fmt::format("{} did not load {}. A hunt needs a dynamically linked x86-64 program that "
                      "is not set-uid, and /proc",
                      subject_.command[0], library_.filename().string()));
    }
    run.modules = probes_->end_run(arena_->mailbox);
    read_results(*arena_, run);
    if (trial.probing == Probing::kValues) read_calls(arena_->calls, *probes_, run);
  }
  if (!trial.debugger.empty()) return run;
  run.errors = end_of_file(scratch_ / "errors");
  if (run.outcome.passed() && !subject_.oracle.empty() && !is_output_right(60 * os::kSecond))
    run.outcome.ending = Ending::kWrongOutput;
  return run;
}

}  // namespace ptmon::lab
