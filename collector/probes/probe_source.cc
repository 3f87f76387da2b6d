#include "collector/probes/probe_source.h"

#include <algorithm>

#include "collector/dump/status_records.h"
#include "collector/host/process.h"
#include "collector/loader/modules.h"
#include "collector/rollback/named_sites.h"
#include "collector/rollback/trap.h"
#include "collector/rollback/workspace.h"
#include "collector/sandbox/parts.h"
#include "collector/state/probe_log.h"
#include "collector/watch/plan.h"
#include "common/format/plan_reader.h"

namespace ptmon::collector {
namespace {

using format::SiteRefusal;

constexpr uint64_t kTickInterval = 200 * os::kMillisecond;

// Nanoseconds for the jumps, the stub and the saved registers, as bench/probe_bench measures them.
constexpr uint64_t kCallCost = 5;

constinit ModuleWalker walker;

format::ProbeStatus::Reading read_clocks() { return {read_ticks(), os::now()}; }

ProbeLog* create_log() {
  if (ProbeLog* log = probe_log) return log;
  std::byte* pages = os::map_pages(sizeof(ProbeLog));
  if (pages == nullptr) return nullptr;
  os::sys(SYS_madvise, pages, sizeof(ProbeLog), MADV_NOHUGEPAGE);
  auto* log = reinterpret_cast<ProbeLog*>(pages);
  log->status = {.first = read_clocks(), .last = {}, .budget_ppm = process.options.plan_budget_ppm};
  return probe_log = log;
}

// Names are kept for good, and past the last one all variables share it.
uint16_t number_of_variable(std::string_view name) {
  auto& names = probed_sites.names;
  std::remove_reference_t<decltype(names[0])> cut;
  cut << name;
  const size_t count = probed_sites.name_count;
  for (size_t i = 0; i < count; ++i) {
    if (names[i].view() == cut.view() || i + 1 == names.size()) return static_cast<uint16_t>(i);
  }
  names[count] = cut;
  return static_cast<uint16_t>(probed_sites.name_count++);
}

bool is_being_debugged() {
  constexpr std::string_view kLabel = "\nTracerPid:\t";
  const os::Descriptor file(
      os::sys(SYS_openat, AT_FDCWD, "/proc/self/status", O_RDONLY | O_CLOEXEC));
  std::array<char, 512> buffer{};
  const long size = os::sys(SYS_read, file.get(), buffer.data(), buffer.size());
  const std::string_view text(buffer.data(), static_cast<size_t>(std::max(size, 0L)));
  const size_t label = text.find(kLabel);
  return label != text.npos && !text.substr(label + kLabel.size()).starts_with('0');
}

// Why no probe may be armed now, or nothing.
std::string_view obstacle() {
  if (!can_roll_back()) return "probe is off, since this process has a shadow stack.";
  if (!sandbox::can_run(sandbox::Part::kProbes))
    return "probe is off, since a seccomp filter forbids mapping code.";
  return is_being_debugged() ? "probe is paused while a debugger or tracer is attached." : "";
}

}  // namespace

ProbeSource::ProbeSource(bool is_off) : budget_(process.options.plan_budget_ppm), is_off_(is_off) {}

ProbeSource& ProbeSource::instance() {
  static constinit ProbeSource* source = nullptr;
  // A fork may have caught the parent's helper in the middle of a change. The child then does not
  // know which jumps it has inherited, and leaves its code as it is.
  if (source == nullptr || source->is_changing_) source = new ProbeSource(source != nullptr);
  return *source;
}

void ProbeSource::read_plan() {
  sites_.clear();
  if (is_off_) return;
  plan_bytes_.assign(plan.contents().begin(), plan.contents().end());
  format::for_each_site(
      plan_bytes_, plan.executable(),
      [&](const format::PlanSite& site, format::Bytes expected, std::string_view name) {
        sites_.push_back({site, expected, number_of_variable(name)});
      });
}

bool ProbeSource::follow_plan() {
  const bool is_new_run = run_id_ != this_run.id;
  if (!is_new_run && plan_version_ == plan.version()) return false;
  is_changing_ = true;
  run_id_ = this_run.id;
  plan_version_ = plan.version();
  read_plan();
  budget_ = ProbeBudget(process.options.plan_budget_ppm);
  if (is_new_run) charged_ = {};
  charged_.host_cpu = sites_.empty() ? 0 : os::read_clock(CLOCK_PROCESS_CPUTIME_ID);
  const std::string_view problem = sites_.empty() ? "" : obstacle();
  status_notes.probes.clear() << problem;
  apply(!sites_.empty() && problem.empty());
  is_changing_ = false;
  return plan_version_ != 0;
}

void ProbeSource::apply(bool are_wanted) {
  ProbeLog* log = are_wanted ? create_log() : probe_log.load();
  are_wanted &= log != nullptr;
  const PatchingScope no_unloading;
  is_stale_ = !no_unloading;
  if (is_stale_ || (!are_wanted && modules_.empty())) return;
  unloadings_ = unloadings;
  are_armed_ = are_wanted;
  for (WantedSite& site : sites_) {
    site.address = 0;
    site.refusal = SiteRefusal::kModuleAbsent;
  }
  std::vector<Stub> armed;
  for (walker.rewind(); sandbox::can_run(sandbox::Part::kProbes) && walker.next();) {
    const format::Module module = walker.module();
    // The loader lists a module before it has relocated it, and may yet fail and unmap it.
    if (!loaded_code().module_offset_of(module.begin)) continue;
    std::vector<WantedSite*> own;
    for (WantedSite& site : sites_) {
      if (!are_wanted || site.planned.module != module.build_id || site.address != 0 ||
          module.bias + site.planned.offset - module.begin >= module.end - module.begin)
        continue;
      site.address = module.bias + site.planned.offset;
      own.push_back(&site);
    }
    auto patcher =
        std::ranges::find_if(modules_, [&](const auto& each) { return each.is_for(module); });
    if (patcher == modules_.end() && own.empty()) continue;
    if (patcher == modules_.end()) patcher = modules_.emplace(patcher, module);
    const bool is_executable = module.role == format::ModuleRole::kExecutable;
    std::ranges::copy(patcher->arm(own, is_executable ? "/proc/self/exe" : walker.path().data()),
                      std::back_inserter(armed));
  }
  if (log != nullptr) publish(*log, armed, are_wanted);
}

void ProbeSource::publish(ProbeLog& log, std::span<const Stub> armed, bool are_wanted) {
  const uint64_t time = os::now();
  std::vector<bool> is_armed(probed_sites.count);
  for (const Stub& stub : armed)
    std::fill_n(is_armed.begin() + static_cast<ptrdiff_t>(stub.first_site),
                stub.end_site - stub.first_site, true);
  bool has_new_site = false;
  for (size_t id = 0; id < is_armed.size(); ++id) {
    format::ProbeSite& head = probed_sites.sites[id].head;
    const bool is_new = is_armed[id] && (!head.is_armed() || head.armed_at < this_run.started_at);
    if (is_new) head.armed_at = time;
    if (is_armed[id] || head.is_armed()) head.dropped_at = is_armed[id] ? format::kForever : time;
    has_new_site |= is_new;
  }
  if (has_new_site) log.generation += uint64_t{1} << 48;
  log.status.coverage = log.coverage = armed.empty() ? 0 : budget_.coverage();

  size_t refused = log.refused_count = 0;
  for (const WantedSite& site : sites_) {
    if (are_wanted && site.refusal != SiteRefusal::kNone)
      log.refused[refused++] = {
          .address = site.address, .variable = site.variable, .refusal = site.refusal};
  }
  log.refused_count = refused;
  if (armed.empty()) {
    this_run.active_sources &= ~uint32_t{format::kProbe};
  } else {
    this_run.active_sources |= format::kProbe;
  }
  if (armed.empty() &&
      std::ranges::count(sites_, SiteRefusal::kForbidden, &WantedSite::refusal) > 0)
    status_notes.probes.clear() << "probe is off, since this process may not map code.";
}

void ProbeSource::charge(ProbeLog& log, uint64_t other_cost) {
  Totals now{.host_cpu = os::read_clock(CLOCK_PROCESS_CPUTIME_ID)};
  for (const ProbedThread& thread : log.used_threads()) {
    now.calls += thread.calls;
    now.accesses += thread.accesses;
    now.busy_ticks += thread.busy_ticks;
  }
  const format::ProbeStatus::Reading clocks = read_clocks();
  const double tick_length =
      static_cast<double>(clocks.time - log.status.first.time) /
      static_cast<double>(std::max<uint64_t>(clocks.ticks - log.status.first.ticks, 1));
  const uint64_t call_cost = (now.calls - charged_.calls) * kCallCost;
  const auto recording_cost = static_cast<uint64_t>(
      static_cast<double>(now.busy_ticks - charged_.busy_ticks) * tick_length);
  const uint64_t host_cpu = now.host_cpu - charged_.host_cpu;
  charged_ = now;
  budget_.update({host_cpu, call_cost + other_cost, recording_cost});
  log.status.cost += call_cost + recording_cost;
  log.status.host_cpu += host_cpu;

  const uint32_t coverage = budget_.coverage();
  log.status.least_coverage = std::min(log.status.least_coverage, coverage);
  if (log.coverage == 0 || coverage == 0) return;
  // The table's entries for objects that were not covered are out of date.
  if (coverage > log.coverage) log.generation += uint64_t{1} << 48;
  log.status.coverage = log.coverage = coverage;
}

bool ProbeSource::has_modules_changed() {
  if (unloadings_ != unloadings) return true;
  const uint64_t time = os::now();
  if (time < next_module_search_ ||
      std::ranges::count(sites_, SiteRefusal::kModuleAbsent, &WantedSite::refusal) == 0)
    return false;
  next_module_search_ = time + os::kSecond;
  for (walker.rewind(permanent_modules.count); walker.next();) {
    if (std::ranges::any_of(sites_, [&](const WantedSite& site) {
          return site.refusal == SiteRefusal::kModuleAbsent &&
                 site.planned.module == walker.module().build_id;
        }))
      return true;
  }
  return false;
}

void ProbeSource::tick(uint64_t other_cost) {
  follow_plan();
  other_cost_ += other_cost;
  const uint64_t time = os::now();
  if (!is_stale_ && (sites_.empty() || time < next_tick_)) return;
  next_tick_ = time + kTickInterval;
  if (ProbeLog* log = probe_log; log != nullptr && !sites_.empty())
    charge(*log, std::exchange(other_cost_, 0));
  std::string_view problem = sites_.empty() ? "" : obstacle();
  if (budget_.coverage() == 0)
    problem = "probe is paused, until PTMON_PLAN_BUDGET can pay for it again.";
  const bool are_wanted = !sites_.empty() && problem.empty();
  if (is_stale_ || are_wanted != are_armed_ || (are_wanted && has_modules_changed())) {
    status_notes.probes.clear() << problem;
    is_changing_ = true;
    apply(are_wanted);
    is_changing_ = false;
  }
}

void ProbeSource::suspend() {
  stop_recording_probes();
  is_stale_ = true;
}

}  // namespace ptmon::collector
