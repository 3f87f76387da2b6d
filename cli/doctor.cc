#include "cli/doctor.h"

#include <fmt/core.h>
#include <sys/syscall.h>

#include <algorithm>
#include <cerrno>
#include <fstream>
#include <mutex>
#include <thread>

#include "cli/launch.h"
#include "cli/output.h"
#include "common/error.h"
#include "common/os/seccomp.h"
#include "common/os/source_check.h"
#include "decoder/dump.h"

namespace ptmon::cli {
namespace {

namespace fs = std::filesystem;

void print_row(std::string_view source, std::string_view state, std::string_view detail) {
  print(fmt::format("{:<7}{:<9}{}\n", source, state, detail));
}

std::string how_to_enable(const os::SourceCheck& check) {
  int paranoia = 0;
  std::ifstream("/proc/sys/kernel/perf_event_paranoid") >> paranoia;
  const bool is_denied = check.error == EACCES || check.error == EPERM;
  if (is_denied && paranoia > 2) {
    return fmt::format(
        "kernel.perf_event_paranoid is {}. Run `sysctl kernel.perf_event_paranoid=2`.", paranoia);
  }
  if (os::is_filtered() && check.error != os::SourceCheck::kSilent) {
    return "Allow perf_event_open in the seccomp profile (Docker: --cap-add PERFMON; systemd: "
           "SystemCallFilter=perf_event_open).";
  }
  if (is_denied) return "Raise `ulimit -l`, or ask whether a security module denies it.";
  if (check.error == ENOSPC) return "Detach the debugger or profiler that uses them.";
  if (check.error == os::SourceCheck::kSilent)
    return "This hypervisor or sandbox has no debug registers: run on bare metal, or under plain "
           "KVM.";
  return "Use a kernel with CONFIG_PERF_EVENTS and CONFIG_HAVE_HW_BREAKPOINT.";
}

void report(std::string_view source, const os::SourceCheck& check, const std::string& proof) {
  if (check.works()) return print_row(source, "ok", proof);
  print_row(source, "missing",
            fmt::format("{}. {}", os::describe_failure(check), how_to_enable(check)));
}

void report_unused(std::string_view source, std::string_view feature, const char* device) {
  const bool exists = fs::exists(fs::path("/sys/bus/event_source/devices") / device);
  print_row(source, "unused",
            fmt::format("this version does not use {}, which the machine {}", feature,
                        exists ? "has" : "lacks"));
}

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

size_t count_calls_recorded_in_trial(const fs::path& folder) {
  const TemporaryFolder trial(folder);
  setenv("PTMON_SOURCES", "sync", 1);
  run_under_monitor({fs::read_symlink("/proc/self/exe"), "doctor", std::string(kDoctorSubjectFlag)},
                    trial.path());
  size_t calls = 0;
  for (const fs::directory_entry& entry : fs::directory_iterator(trial.path())) {
    for (const auto& [number, thread] : decoder::read_dump(entry.path()).threads) {
      for (const decoder::Dump::EventRun& run : thread.runs) calls += run.events.size();
    }
  }
  return calls;
}

}  // namespace

int act_as_doctors_subject() {
  std::mutex mutex;
  std::thread([&] { const std::lock_guard lock(mutex); }).join();
  return 0;
}

int run_doctor() {
  const fs::path folder = prepare_folder("");
  print(fmt::format("Library: {}\nDumps:   {}\n\n", find_library().string(), folder.string()));
  const size_t calls = count_calls_recorded_in_trial(folder);
  if (calls == 0) {
    throw Error(
        "a trial program under the library left no dump. Check for messages from the loader above, "
        "and "
        "for free space");
  }
  print_row("sync", "ok", fmt::format("a trial program left a dump with {} calls", calls));

  const bool may_try = os::survives_system_call(SYS_perf_event_open);
  const os::SourceCheck forbidden{.error = os::SourceCheck::kKilledByFilter};
  report("timer", may_try ? os::check_timer() : forbidden, "a sample arrived");
  const os::SourceCheck watch = may_try ? os::check_watchpoints() : forbidden;
  report("watch", watch,
         fmt::format("every test store was caught, at {:.1f} us each", watch.cost / 1e3));
  report_unused("pmu", "a PMU", "cpu");
  report_unused("pt", "Intel PT", "intel_pt");
  if (!watch.works())
    print("\nWithout watchpoints, ptmon still finds deadlocks, use after free and double free.\n");
  return 0;
}

}  // namespace ptmon::cli
