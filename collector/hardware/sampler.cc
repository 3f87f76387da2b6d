#include "collector/hardware/sampler.h"

#include <algorithm>
#include <cerrno>

#include "collector/dump/status_records.h"
#include "collector/host/process.h"
#include "collector/watch/candidates.h"
#include "collector/watch/descriptor_shares.h"
#include "common/hardware/pmu_events.h"
#include "common/os/seccomp.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kLockLimit = 100 * os::kMillisecond;

// Rare events start with a short period, and those of every instruction with a long one.
uint64_t first_period(os::Sampled what) {
  if (what == os::Sampled::kContendedLoads) return 1 << 7;
  return what == os::Sampled::kLoads ? 1 << 12 : 1 << 22;
}

// IBS interrupts in the kernel too, and those samples are neither delivered nor counted.
uint64_t shortest_period(os::Sampled what) {
  return what == os::Sampled::kAnyOperation ? 1 << 20 : 0;
}

constinit std::optional<os::SampledEvents> events_from_libpfm;

}  // namespace

void look_up_pmu_events() {
  // A filter may punish the calls that the loader makes.
  if (events_from_libpfm || !hardware::has_pmu() || os::is_filtered()) return;
  // Its allocations are not the host's.
  ThreadSlot* self = std::exchange(current_thread, nullptr);
  ThreadSlot* fast_self = std::exchange(fast_heap_thread, nullptr);
  events_from_libpfm = hardware::memory_events(hardware::kDevices, true);
  current_thread = self;
  fast_heap_thread = fast_self;
}

Sampler::Sampler(Governor& governor, Candidates& candidates)
    : governor_(governor), candidates_(candidates) {
  if (!process.options.wants(format::kPmu) || process.options.budget_ppm == 0) return;
  if (!hardware::has_pmu()) {
    note_problem(format::kPmu, "is off", {.error = os::SourceCheck::kAbsent});
    return;
  }
  state_ = State::kUntried;
  reserve_descriptors(format::kPmu);
}

bool Sampler::has_work() {
  if (!is_available()) return false;
  const int64_t threshold =
      (20 + int64_t{std::min<uint32_t>(threads.live(), SampleLog::kMostThreads)} * 15) *
      governor_.hit_cost();
  governor_.sampling().raise_capacity(2 * threshold);
  return is_running_ || governor_.sampling().tokens() >= threshold;
}

bool Sampler::open() {
  if (!is_available() || state_ == State::kWorks) return state_ == State::kWorks;
  state_ = State::kOff;
  const hardware::PmuTrial trial =
      hardware::try_pmu(events_from_libpfm ? *events_from_libpfm
                                           : hardware::memory_events(hardware::kDevices, false));
  if (!trial.check.works()) {
    note_problem(format::kPmu, "is off", trial.check);
    return false;
  }
  if (!trial.memory_check.works())
    note_problem(format::kPmu, "samples only cycles, not addresses", trial.memory_check);
  if (sample_log == nullptr)
    sample_log = reinterpret_cast<SampleLog*>(os::map_pages(sizeof(SampleLog)));
  if (sample_log == nullptr) return false;
  events_ = trial.events;
  for (size_t i = 0; i < events_.all().size(); ++i)
    periods_[i] = first_period(events_.all()[i].what);
  samples_read_ = sample_log.load()->samples.count;
  this_run.active_sources |= format::kPmu;
  state_ = State::kWorks;
  return true;
}

void Sampler::charge_and_select(SampleLog& log) {
  log.drain();
  for (uint64_t i = std::max(samples_read_, log.samples.oldest()); i < log.samples.count; ++i)
    select_from_pmu_sample(log.samples[i], candidates_);
  samples_read_ = log.samples.count;

  const auto events = events_.all();
  for (size_t i = 0; i < events.size(); ++i) {
    const uint64_t taken = std::exchange(log.uncharged[i], 0);
    governor_.sampling().consume(taken * governor_.hit_cost());
    const uint64_t period =
        is_running_ ? std::max(governor_.sampling_period(periods_[i], taken, events.size()),
                               shortest_period(events[i].what))
                    : periods_[i];
    if (std::exchange(periods_[i], period) == period) continue;
    for (SampledThread& each : log.sampled) each.tap.set_period(i, events[i].usable_period(period));
  }
}

void Sampler::detach(SampleLog& log, SampledThread& sampled) {
  sampled.tap.close();
  sampled = log.sampled.take_last();
}

void Sampler::attach_threads(SampleLog& log) {
  threads.for_each([&](const ThreadSlot& thread) {
    const auto& sampled = log.sampled;
    if (!thread.is_running() || sampled.size() >= most_threads_ ||
        std::any_of(sampled.begin(), sampled.end(),
                    [&](const auto& each) { return each.thread == thread.number; })) {
      return;
    }
    SampledThread added{&thread, thread.number, {}};
    int error = 0;
    for (size_t i = 0; error == 0 && i < events_.all().size(); ++i)
      error = added.tap.add(events_.all()[i], thread.tid, periods_[i]);
    if (error == 0) {
      log.sampled.add(added);
      return;
    }
    added.tap.close();
    // Do not pay for the same failure with every further thread.
    if (error != ESRCH) most_threads_ = log.sampled.size();
  });
}

void Sampler::tick() {
  if (!open()) return;
  const ShortLock::Guard guard(sample_lock, kLockLimit);
  if (!guard) return;
  SampleLog& log = *sample_log;
  charge_and_select(log);
  if (!is_running_)
    most_threads_ = std::min(SampleLog::kMostThreads,
                             descriptors_for(format::kPmu) / os::SampleTap::kMostDescriptors);
  is_running_ = !is_running_ || governor_.sampling().tokens() > 0;
  for (size_t i = log.sampled.size(); i-- > 0;) {
    SampledThread& each = log.sampled[i];
    if (is_running_ && each.slot->runs(each.thread)) {
      each.tap.top_up();
    } else {
      detach(log, each);
    }
  }
  if (is_running_) attach_threads(log);
}

void Sampler::shut_down() {
  if (std::exchange(state_, State::kOff) != State::kWorks) return;
  const ShortLock::Guard guard(sample_lock, 10 * os::kSecond);
  this_run.active_sources &= ~format::kPmu;
  is_running_ = false;
  SampleLog& log = *sample_log;
  if (guard) log.drain();
  while (guard && !log.sampled.empty()) detach(log, log.sampled[0]);
}

}  // namespace ptmon::collector
