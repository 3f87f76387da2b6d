#include "lab/confirm/confirm.h"

#include <algorithm>
#include <numeric>

#include "common/error.h"
#include "common/os/syscall.h"

namespace ptmon::lab {
namespace {

// A program that fails at random, half of the time, gets through n rounds once in 4^n tries.
constexpr uint32_t kFewestRounds = 3;
constexpr uint32_t kMostRounds = 12;
constexpr uint64_t kTimeForRounds = 3 * os::kSecond;

bool adopt_if_it_fails(Trials& trials, Failure& failure, Schedule schedule) {
  Trace trace = trials.run(schedule);
  if (!is_same_failure(trace.run().outcome, failure.trace.run().outcome)) return false;
  failure = {std::move(schedule), std::move(trace)};
  return true;
}

// Drops the holds and demotions that the failure does not need. The rest point to its cause.
void drop_what_is_idle(Trials& trials, Failure& failure) {
  const auto drop_each = [&](auto member) {
    for (size_t index = (failure.schedule.*member).size(); index-- > 0;) {
      Schedule shorter = failure.schedule;
      (shorter.*member).erase((shorter.*member).begin() + static_cast<ptrdiff_t>(index));
      adopt_if_it_fails(trials, failure, std::move(shorter));
    }
  };
  drop_each(&Schedule::demotions);
  drop_each(&Schedule::holds);
}

// False where a skipped sleep has set off the program's own watchdog.
bool fails_in_real_time(Trials& trials, const Failure& failure) {
  const Outcome& outcome = failure.trace.run().outcome;
  return is_same_failure(trials.run_in_real_time(failure.schedule, outcome.ending).run().outcome,
                         outcome);
}

// Fills in the proof's accesses from this trace. False if the trace contradicts the proof.
bool move_proof_to(const Trace& trace, Proof& proof) {
  std::vector<uint32_t> events;
  for (ProvenAccess& access : proof.accesses) {
    const uint32_t event = events.emplace_back(trace.find(access.step));
    const uint32_t thread = trace.thread_with(access.step.thread);
    if (access.executed != (event != kNoEvent)) return false;
    if (access.executed) {
      access.event = trace[event];
      continue;
    }
    access.event.thread = thread;
    access.event.time = trace.run().clock;
    const auto& pending = thread != 0 ? trace.run().threads[thread - 1].pending : std::nullopt;
    if (pending && trace.run().step_of(*pending) == access.step) access.event = *pending;
  }
  if (!std::ranges::all_of(proof.reversals, [&](const format::Reversal& r) {
        return events[r.first] < events[r.then];
      })) {
    return false;
  }
  // Accesses that no reversal ties together may have changed places.
  std::vector<uint32_t> order(events.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(order, {}, [&](uint32_t access) { return events[access]; });
  const auto place_of = [&](uint32_t old) {
    return static_cast<uint32_t>(std::ranges::find(order, old) - order.begin());
  };
  const std::vector<ProvenAccess> accesses = proof.accesses;
  for (size_t place = 0; place < order.size(); ++place)
    proof.accesses[place] = accesses[order[place]];
  for (format::Reversal& reversal : proof.reversals)
    reversal = {place_of(reversal.first), place_of(reversal.then)};
  return true;
}

class Verifier {
 public:
  Verifier(Trials& trials, const Diagnosis& diagnosis, const Outcome& outcome)
      : trials_(trials), diagnosis_(diagnosis), outcome_(outcome) {
    for (const ProvenAccess& access : diagnosis.proof.accesses) marks_.push_back(access.step);
  }

  // The schedule must fail every time, also in real time, and each reversal must pass every time.
  std::optional<Confirmed> verify(const Schedule& schedule) {
    Confirmed confirmed{diagnosis_, schedule, {}, {}};
    const uint64_t end = os::now() + kTimeForRounds;
    for (uint32_t round = 0; round < kMostRounds && (round < kFewestRounds || os::now() < end);
         ++round) {
      // The two kinds of run swap places, or a program that fails every second time would get by.
      const bool holds = round % 2 == 0 ? fails(confirmed) && passes(confirmed)
                                        : passes(confirmed) && fails(confirmed);
      if (!holds) return {};
    }
    const Trace trace = trials_.run_in_real_time(schedule, outcome_.ending, marks_);
    if (!record_failure(trace, confirmed)) {
      needs_virtual_time_ = trace.run().outcome.passed();
      return {};
    }
    confirmed.failing = trace.run();
    return confirmed;
  }

  // Whether a schedule failed in every run with virtual time, but passed in real time.
  [[nodiscard]] bool needs_virtual_time() const { return needs_virtual_time_; }

 private:
  bool record_failure(const Trace& trace, Confirmed& confirmed) const {
    ++confirmed.proof.failing_runs;
    return is_same_failure(trace.run().outcome, outcome_) && move_proof_to(trace, confirmed.proof);
  }

  bool fails(Confirmed& confirmed) {
    return record_failure(trials_.run(confirmed.schedule), confirmed);
  }

  bool passes(Confirmed& confirmed) {
    for (const Schedule& reversal : diagnosis_.reversals) {
      const Trace trace = trials_.run(reversal, marks_);
      if (!trace.run().outcome.passed()) return false;
      ++confirmed.proof.passing_runs;
      if (confirmed.passing.size() < diagnosis_.reversals.size())
        confirmed.passing.push_back(trace.run());
    }
    return true;
  }

  Trials& trials_;
  const Diagnosis& diagnosis_;
  Outcome outcome_;
  std::vector<StepKey> marks_;
  bool needs_virtual_time_ = false;
};

}  // namespace

std::variant<Confirmed, Rejection> confirm(Trials& trials, Failure failure,
                                           const FactsOf& facts_of) {
  if (!adopt_if_it_fails(trials, failure, failure.schedule)) return Rejection::kNotRepeatable;
  const Schedule original = failure.schedule;
  drop_what_is_idle(trials, failure);
  // A hold may have seemed idle by luck.
  if (!adopt_if_it_fails(trials, failure, failure.schedule) &&
      !adopt_if_it_fails(trials, failure, original)) {
    return Rejection::kNotRepeatable;
  }
  const auto verdict = diagnose(trials, failure, facts_of);
  if (const Rejection* rejection = std::get_if<Rejection>(&verdict)) {
    if (*rejection == Rejection::kUnseenCause && !fails_in_real_time(trials, failure))
      return Rejection::kNotRepeatable;
    return *rejection;
  }
  const auto& diagnosis = std::get<Diagnosis>(verdict);
  ensure(!diagnosis.reversals.empty(), "a diagnosis has a schedule that passes");

  const Outcome outcome = failure.trace.run().outcome;
  Verifier verifier(trials, diagnosis, outcome);
  for (const Schedule& schedule :
       {Schedule{.policy = Policy::kOldestFirst, .holds = diagnosis.essentials},
        Schedule{.policy = Policy::kYoungestFirst, .holds = diagnosis.essentials}, failure.schedule,
        original}) {
    if (auto confirmed = verifier.verify(schedule)) return std::move(*confirmed);
    if (verifier.needs_virtual_time() && outcome.ending == Ending::kHang) {
      // The program was only slow, so later runs get longer before they count as hung.
      uint64_t& limit = trials.timing().early_hang_after;
      limit = std::min(limit, kNoLimit / 4) * 4;
      break;
    }
  }
  return Rejection::kNotRepeatable;
}

}  // namespace ptmon::lab
