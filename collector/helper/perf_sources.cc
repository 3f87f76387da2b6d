#include "collector/helper/perf_sources.h"

#include <sys/resource.h>

#include <algorithm>

#include "collector/dump/status_records.h"
#include "collector/host/announce.h"
#include "collector/host/process.h"
#include "collector/loader/modules.h"
#include "collector/loader/next_symbols.h"
#include "collector/sandbox/parts.h"
#include "collector/sandbox/unread_filters.h"
#include "collector/watch/plan.h"
#include "common/os/source_check.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kShortestTick = 4 * os::kMillisecond;
constexpr uint64_t kWatchingTick = 50 * os::kMillisecond;
constexpr uint64_t kBusyTick = 100 * os::kMillisecond;
constexpr uint64_t kIdleTick = 250 * os::kMillisecond;

// A dump holds the lock for a few milliseconds. If it is longer, the process is dying.
constexpr uint64_t kLockLimit = 100 * os::kMillisecond;

uint64_t own_cpu() { return os::read_clock(CLOCK_THREAD_CPUTIME_ID); }

Usage measure_usage() {
  rusage usage{};
  os::sys(SYS_getrusage, RUSAGE_SELF, &usage);
  const auto nanoseconds = [](const timeval& time) {
    return static_cast<uint64_t>(time.tv_sec) * os::kSecond +
           static_cast<uint64_t>(time.tv_usec) * os::kMicrosecond;
  };
  // The helper's ticks among thousands of threads must not make an idle host look busy.
  const uint64_t process_cpu = nanoseconds(usage.ru_utime) + nanoseconds(usage.ru_stime);
  return {.wall_time = os::now() - this_run.started_at,
          .host_cpu = process_cpu - std::min(process_cpu, own_cpu()),
          .context_switches = static_cast<uint64_t>(usage.ru_nvcsw + usage.ru_nivcsw),
          .sync_events = threads.sync_events()};
}

WatchLog* create_log() {
  if (WatchLog* log = watch_log) return log;
  auto* log = reinterpret_cast<WatchLog*>(os::map_pages(sizeof(WatchLog)));
  if (log == nullptr) return nullptr;
  static constinit ModuleWalker walker;
  const auto in_libc = reinterpret_cast<uintptr_t>(next().pthread_once);
  for (walker.rewind(); walker.next();) {
    const recovery::CodeRange range{walker.module().begin, walker.module().end};
    if (range.contains(in_libc)) log->libc = range;
    if (walker.module().role == format::ModuleRole::kMonitor) log->monitor = range;
  }
  return watch_log = log;
}

void note_missing(std::string_view sources, const os::SourceCheck& check) {
  status_notes.source.clear() << sources << " off: " << os::describe_failure(check)
                              << ". Run `ptmon doctor` there to see how to change that.";
  if (!plan.is_active() || this_run.is_active(format::kProbe)) return;
  os::Message line;
  line << "ptmon: cannot arm the watch plan; " << status_notes.source.view() << "\n";
  announce(line.view());
}

uint32_t working_sources(uint32_t wanted, Governor& governor) {
  // This event stays open as long as the helper lives. Closing the last perf event on a machine
  // makes the next one wait milliseconds for the kernel.
  os::Descriptor keeper = os::open_timer(0, os::kSecond);
  if (!keeper.valid()) {
    note_missing("watch and timer are", {.error = keeper.error()});
    return 0;
  }
  keeper.release();
  if ((wanted & format::kWatch) == 0) return wanted;
  const os::SourceCheck check = os::check_watchpoints();
  if (!check.works()) {
    note_missing("watch is", check);
    // Samples serve to steer watchpoints. Without those they are taken only if asked for by name.
    return process.options.sources == Options::kAllSources ? 0 : wanted & ~format::kWatch;
  }
  governor.start(std::max(check.cost, 1000U));
  status_notes.hit_cost = check.cost;
  return wanted;
}

}  // namespace

PerfSources::Parts::Parts(WatchLog& log, int wakeups, Governor& governor, Candidates& candidates)
    : watcher(log, wakeups),
      plan(watcher, governor),
      late_watch(watcher, collector::plan.size()),
      rotation(watcher, governor, candidates, collector::plan.size()) {}

PerfSources::PerfSources(int wakeups)
    : wakeups_(wakeups),
      governor_(process.options.budget_ppm, process.options.plan_budget_ppm, plan.size(),
                measure_usage()) {}

PerfSources::~PerfSources() {
  if (tracer_.is_available()) may_open_events();
  close_sources();
}

// The watchpoints start over, with buckets for the new targets.
void PerfSources::change_plan() {
  const bool had_sources = parts_.has_value();
  close_sources();
  tried_sources_ &= !had_sources;
  own_cpu_excluded_ += governor_.total_cost();
  governor_ = Governor(process.options.budget_ppm, process.options.plan_budget_ppm, plan.size(),
                       measure_usage());
  plan_cost_taken_ = 0;
}

uint64_t PerfSources::take_plan_cost() {
  const uint64_t total = governor_.plan_cost();
  return total - std::exchange(plan_cost_taken_, total);
}

bool PerfSources::keeps_plan_armed() const {
  return plan.is_active() && parts_ && this_run.is_active(format::kWatch) &&
         parts_->plan.is_running();
}

bool PerfSources::arms_new_threads() const {
  return keeps_plan_armed() || (checkpoint_count() > 0 && this_run.is_active(format::kWatch));
}

void PerfSources::keep_checkpoints_armed() {
  if (checkpoint_count() == 0) return;
  const bool may_watch = open_sources() && this_run.is_active(format::kWatch);
  const int error = may_watch ? checkpoints_.step() : 0;
  if ((may_watch && error == 0) || std::exchange(checkpoints_failed_, true)) return;
  os::Message line;
  line << "ptmon: PTMON_FIX: cannot set its breakpoint: "
       << (may_watch ? os::error_text(error) : "the watch source is off")
       << ". Run `ptmon doctor` there to see how to change that.\n";
  status_notes.recovery << line.view();
  announce(line.view());
}

// A host may install a filter at any time, on all of its threads and so on ours.
bool PerfSources::may_open_events() {
  if (is_forbidden_) return false;
  if (sandbox::can_run(sandbox::Part::kPerfEvents)) return true;
  const os::SourceCheck forbidden{.error = sandbox::has_untried_filter()
                                               ? os::SourceCheck::kUntriedFilter
                                               : os::SourceCheck::kKilledByFilter};
  note_missing("watch and timer are", forbidden);
  if (tracer_.is_available()) note_problem(format::kPt, "is off", forbidden);
  if (sampler_.is_available()) note_problem(format::kPmu, "is off", forbidden);
  tracer_.shut_down(false);
  sampler_.shut_down();
  tried_sources_ = is_forbidden_ = true;
  close_sources();
  return false;
}

void PerfSources::close_sources() {
  const ShortLock::Guard guard(watch_lock, 10 * os::kSecond);
  parts_.reset();
  this_run.active_sources &= ~(format::kWatch | format::kTimer);
}

bool PerfSources::open_sources() {
  const uint32_t wanted = process.options.sources & (format::kWatch | format::kTimer);
  if (wanted == 0 || process.options.budget_ppm == 0 || (tried_sources_ && !parts_) ||
      !may_open_events())
    return false;
  if (std::exchange(tried_sources_, true)) return true;
  const uint32_t working = working_sources(wanted, governor_);
  WatchLog* log = working != 0 ? create_log() : nullptr;
  if (log == nullptr) return false;
  parts_.emplace(*log, wakeups_, governor_, candidates_);
  this_run.active_sources |= working;
  // The trial is not charged to the plan, whose initial burst is for arming the threads that wait.
  charge_own_time(governor_.rotation());
  return true;
}

void PerfSources::try_every_source() {
  open_sources();
  if ((tracer_.is_available() || sampler_.is_available()) && may_open_events()) sampler_.open();
}

bool PerfSources::may_use_timers() {
  return process.options.wants(format::kTimer) && process.options.budget_ppm != 0 &&
         may_open_events();
}

void PerfSources::charge_own_time(TokenBucket& bucket) {
  const uint64_t total = own_cpu();
  bucket.consume(total - std::exchange(own_cpu_charged_, total));
}

void PerfSources::exclude_time() {
  const uint64_t total = own_cpu();
  own_cpu_excluded_ += total - std::exchange(own_cpu_charged_, total);
}

Load PerfSources::load() {
  Load load{.counters = sampler_.is_running(),
            .has_pt = tracer_.is_available(),
            .has_pmu = sampler_.is_available()};
  if (!parts_) return load;
  for (size_t slot = 0; slot < format::kWatchSlots; ++slot) {
    if (!parts_->watcher.log().slots[slot].armed) continue;
    ++(slot < plan.size() ? load.planned_watchpoints : load.rotating_watchpoints);
  }
  load.timers = parts_->watcher.has_timers();
  return load;
}

void PerfSources::step_hardware(bool is_tick) {
  if (trace_log.has_stop_request()) {
    may_open_events();
    trace_log.serve_stop_request();
  }
  if (tracer_.lags_behind_threads() && may_open_events()) {
    tracer_.follow_threads();
    charge_own_time(governor_.tracing());
  }
  tracer_.keep_up();
  if (is_tick && sampler_.has_work() && may_open_events()) {
    sampler_.tick();
    charge_own_time(governor_.sampling());
  }
}

void PerfSources::step(bool is_tick) {
  step_hardware(is_tick);
  keep_checkpoints_armed();
  const bool needed = plan.is_active() || LateWatch::is_wanted() ||
                      (is_tick && Rotation::can_afford_a_window(governor_));
  if ((needed || (parts_ && (parts_->rotation.is_running() || parts_->late_watch.is_running()))) &&
      open_sources()) {
    const ShortLock::Guard guard(watch_lock, kLockLimit);
    if (!guard) return;
    parts_->watcher.log().drain();
    const bool may_watch = this_run.is_active(format::kWatch);
    const bool has_plan = plan.is_active() && may_watch;
    if (has_plan) {
      parts_->plan.step(is_tick);
      charge_own_time(governor_.plan_upkeep());
    }
    size_t end_slot = format::kWatchSlots - checkpoint_count();
    if (may_watch) end_slot = parts_->late_watch.step(end_slot);
    if (is_tick) {
      parts_->rotation.step(may_watch, this_run.is_active(format::kTimer), end_slot);
    }
    if (!keeps_plan_armed() && !parts_->rotation.is_running() && !parts_->late_watch.is_running()) {
      parts_->watcher.detach_all();
    }
    charge_own_time(governor_.rotation());
  }
  run_counters.monitor_cpu = governor_.total_cost() + own_cpu_excluded_;
}

// The kernel sums the usage thread by thread, so with thousands of them it is measured less often,
// unless a busy host is paying for something that is armed.
void PerfSources::update_governor_if_due() {
  constexpr uint32_t kFewThreads = 256;
  constexpr uint64_t kIntervalForEachThread = 400 * os::kMicrosecond;
  const Load now = load();
  const uint64_t time = os::now();
  const uint64_t interval =
      (std::max(threads.live(), kFewThreads) - kFewThreads) * kIntervalForEachThread;
  if (time < updated_at_ + interval && (governor_.host_is_idle() || !now.is_armed())) return;
  updated_at_ = time;
  governor_.update(measure_usage(), now);
}

uint64_t PerfSources::tick() {
  charge_own_time(governor_.ticks());
  update_governor_if_due();
  step(true);
  const Load now = load();
  // A tick looks at every thread, so beyond 2,000 of them ticks come less often.
  const uint64_t busy_tick =
      std::clamp(50 * os::kMicrosecond * threads.live(), kBusyTick, kIdleTick);
  uint64_t interval = now.is_armed() ? kWatchingTick : busy_tick;
  if (governor_.host_is_idle()) interval = kIdleTick;
  return std::clamp(governor_.affordable_time(now), kShortestTick, interval);
}

}  // namespace ptmon::collector
