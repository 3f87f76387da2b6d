#include <fmt/core.h>
#include <sys/syscall.h>

#include <cerrno>
#include <fstream>
#include <mutex>
#include <thread>

#include "cli/commands.h"
#include "cli/launch.h"
#include "cli/output.h"
#include "common/error.h"
#include "common/hardware/pmu_events.h"
#include "common/hardware/pt_event.h"
#include "common/os/aux_ring.h"
#include "common/os/seccomp.h"
#include "common/os/source_check.h"
#include "decoder/pt/dump_trace.h"
#include "localizer/plan.h"

// In assembly, so that the instructions are known.
asm(R"(
  .pushsection .text
known_loop:
  .cfi_startproc
  dec %rdi
  jnz known_loop
  ret
  .cfi_endproc
known_loop_end:
known_store:
  .cfi_startproc
  movl $1, (%rdi)
  ret
  .cfi_endproc
  .popsection
)");
extern "C" [[gnu::visibility("hidden")]] void known_loop(uint64_t rounds);
extern "C" [[gnu::visibility("hidden")]] const char known_loop_end;
extern "C" [[gnu::visibility("hidden")]] void known_store(uint32_t* word);
extern "C" [[gnu::visibility("hidden")]] const char own_start __asm__("__ehdr_start");

namespace ptmon::cli {
namespace {

namespace fs = std::filesystem;

constexpr uint64_t kKnownLoopInstructions = 2'001;
constexpr size_t kKnownStoreLength = 6;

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

// Runs this program under the library, with these PTMON_SOURCES. Nothing if it left no dump.
std::optional<decoder::Dump> dump_of_trial(const fs::path& folder, const char* sources,
                                           const std::vector<localizer::ProgramPlan>& plan = {}) {
  const TemporaryFolder trial(folder);
  if (!plan.empty()) localizer::write_plan(trial.path(), plan);
  setenv("PTMON_SOURCES", sources, 1);
  setenv("PTMON_BUDGET", "100", 1);
  for (const char* name : {"PTMON_PLAN_BUDGET", "PTMON_PT_FILTER", "PTMON_PT_RING_KB"})
    unsetenv(name);
  run_under_monitor({fs::read_symlink("/proc/self/exe"), "doctor", std::string(kTrialSubjectFlag)},
                    trial.path());
  fs::remove(trial.path() / format::kPlanFileName);
  const fs::directory_iterator first(trial.path());
  return first != fs::directory_iterator() ? std::optional(decoder::read_dump(first->path()))
                                           : std::nullopt;
}

// Says what is wrong, unless the dump's trace has exactly the known loop, at the time that it ran.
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

void print_row(std::string_view source, std::string_view state, std::string_view detail) {
  print(fmt::format("{:<7}{:<9}{}\n", source, state, detail));
}

int paranoia() {
  int level = 0;
  std::ifstream("/proc/sys/kernel/perf_event_paranoid") >> level;
  return level;
}

bool is_denied(const os::SourceCheck& check) {
  return check.error == EACCES || check.error == EPERM;
}

// `if_absent` is the advice where the hardware is missing or silent.
std::string how_to_enable(const os::SourceCheck& check, std::string_view if_absent) {
  using os::SourceCheck;
  if (check.error == SourceCheck::kSilent || check.error == SourceCheck::kAbsent)
    return std::string(if_absent);
  if (check.error == SourceCheck::kNoLockedMemory)
    return "Raise it: see kernel-config/60-ptmon-limits.conf, or for a service "
           "kernel-config/ptmon-systemd.conf.";
  if (check.error == EBUSY) return "End the `perf record` or other profiler that holds it.";
  if (check.error == ENOSPC) return "Detach the debugger or profiler that uses them.";
  if (is_denied(check) && paranoia() > 2) {
    return fmt::format(
        "kernel.perf_event_paranoid is {}. Run `sysctl kernel.perf_event_paranoid=2`; "
        "kernel-config/60-ptmon-sysctl.conf makes that last.",
        paranoia());
  }
  if (os::is_filtered()) {
    return "Allow perf_event_open in the seccomp profile: see kernel-config/seccomp-rule.json for "
           "a container, kubernetes.yaml for a pod, or ptmon-systemd.conf for a service.";
  }
  if (is_denied(check))
    return "Ask whether a security module denies it, or see kernel-config/60-ptmon-sysctl.conf.";
  return "Use a kernel with the options in kernel-config/ptmon.kconfig.";
}

void report(std::string_view source, const os::SourceCheck& check, const std::string& proof,
            std::string_view if_absent) {
  if (check.works()) return print_row(source, "ok", proof);
  print_row(source, "missing",
            fmt::format("{}. {}", os::describe_failure(check), how_to_enable(check, if_absent)));
}

void report_pmu(const os::SourceCheck& permission) {
  hardware::PmuTrial trial;
  trial.check =
      hardware::has_pmu() ? permission : os::SourceCheck{.error = os::SourceCheck::kAbsent};
  if (trial.check.works())
    trial = hardware::try_pmu(hardware::memory_events(hardware::kDevices, true));
  std::string proof = fmt::format("{} named the variable of a known loop", trial.events.method);
  if (!trial.memory_check.works()) {
    proof += fmt::format(
        ". Samples have no data addresses, since {}{}", os::describe_failure(trial.memory_check),
        is_denied(trial.memory_check) ? ". See kernel-config/README.md on IBS" : "");
  }
  report("pmu", trial.check, proof,
         "Run on bare metal, or in a VM with a virtual PMU, and with kernel-config/ptmon.kconfig.");
}

os::SourceCheck check_pt_ring(const os::SourceCheck& permission) {
  constexpr size_t kRingBytes = 16UL * 1024;
  const auto pt = hardware::PtEvent::find();
  if (!pt) return {.error = os::SourceCheck::kAbsent};
  if (!permission.works()) return permission;
  const os::Descriptor event = pt->open(0, false);
  if (!event.valid()) return {.error = event.error()};
  os::AuxRing ring;
  const int error = ring.map(event.get(), kRingBytes);
  ring.unmap();
  return {.error = error == EPERM ? os::SourceCheck::kNoLockedMemory : error};
}

bool report_pt(const os::SourceCheck& permission, const fs::path& folder) {
  const os::SourceCheck check = check_pt_ring(permission);
  const auto dump = check.works() ? dump_of_trial(folder, "pt,sync") : std::nullopt;
  const std::string flaw = dump ? check_known_loop(*dump) : "a trial program left no dump";
  if (check.works() && !flaw.empty()) {
    print_row("pt", "broken", flaw + ". Leave pt out of PTMON_SOURCES on this machine.");
    return false;
  }
  report("pt", check,
         fmt::format("a known loop was traced, and decoded to its {} instructions",
                     kKnownLoopInstructions),
         "Run on Intel bare metal from Broadwell on, with kernel-config/ptmon.kconfig.");
  return check.works();
}

// `earlier` is a dump of this program.
localizer::ProgramPlan plan_for_known_store(const decoder::Dump& earlier) {
  format::PlanSite site{.module = earlier.executable_id(), .value_size = sizeof(uint32_t)};
  for (const decoder::Dump::Module& module : earlier.modules) {
    if (module.head.build_id != site.module) continue;
    site.offset = reinterpret_cast<uint64_t>(known_store) - reinterpret_cast<uint64_t>(&own_start) +
                  module.head.begin - module.head.bias;
  }
  const auto* code = reinterpret_cast<const std::byte*>(known_store);
  localizer::ProgramPlan plan{site.module, earlier.program, nullptr, {}};
  plan.variables.push_back({"word", {{site, {code, code + kKnownStoreLength}}}});
  return plan;
}

bool report_probes(const decoder::Dump& earlier, const fs::path& folder) {
  const auto dump = dump_of_trial(folder, "probe,sync", {plan_for_known_store(earlier)});
  const bool works = dump && std::ranges::any_of(dump->probes.trails, [](const auto& trail) {
                       return trail.records.size() == 1 && trail.records[0].access.value == 1;
                     });
  print_row("probe", works ? "ok" : "missing",
            works ? "a store was patched, and recorded with its value"
                  : "a patched store was not recorded. Probes need /proc, the right to map code, "
                    "and neither a debugger nor a shadow stack: see kernel-config/README.md.");
  return works;
}

size_t count_calls(const decoder::Dump& dump) {
  size_t calls = 0;
  for (const auto& [number, thread] : dump.threads) {
    for (const decoder::Dump::EventRun& run : thread.runs) calls += run.events.size();
  }
  return calls;
}

}  // namespace

int act_as_trial_subject() {
  std::mutex mutex;
  std::thread([&] {
    const std::lock_guard lock(mutex);
    // Through a pointer, so that a block of the trace begins with the loop.
    void (*volatile loop)(uint64_t) = known_loop;
    loop(kKnownLoopInstructions / 2);
    uint32_t word = 0;
    known_store(&word);
  }).join();
  return 0;
}

int run_doctor() {
  const fs::path folder = prepare_folder("");
  print(fmt::format("Library: {}\nDumps:   {}\n\n", find_library().string(), folder.string()));
  const decoder::Dump trial = dump_of_trial(folder, "sync").value_or(decoder::Dump());
  const size_t calls = count_calls(trial);
  if (calls == 0) {
    throw Error(
        "a trial program under the library left no dump. Check for messages from the loader above, "
        "and for free space");
  }
  print_row("sync", "ok", fmt::format("a trial program left a dump with {} calls", calls));
  const bool has_probes = report_probes(trial, folder);

  const os::SourceCheck permission{.error = os::survives_system_call(SYS_perf_event_open)
                                                ? 0
                                                : os::SourceCheck::kKilledByFilter};
  report("timer", permission.works() ? os::check_timer() : permission, "a sample arrived",
         "This sandbox has no timer events: run outside it.");
  const os::SourceCheck watch = permission.works() ? os::check_watchpoints() : permission;
  report(
      "watch", watch,
      fmt::format("every test store was caught, at {:.1f} us each", watch.cost / 1e3),
      "This hypervisor or sandbox has no debug registers: run on bare metal, or under plain KVM.");
  report_pmu(permission);
  if (!report_pt(permission, folder) && !watch.works() && !has_probes)
    print(
        "\nWithout probes, watchpoints or Intel PT, races stay inferred. ptmon still observes "
        "deadlocks, use after free and double free.\n");
  return 0;
}

}  // namespace ptmon::cli
