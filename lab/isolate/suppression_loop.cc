#include "lab/isolate/suppression_loop.h"

#include <algorithm>

#include "common/error.h"
#include "lab/confirm/trials.h"

namespace ptmon::lab {
namespace {

// No thread has this key, so stepping waits for a suppression point.
constexpr SteppingStart kAtSuppression{UINT32_MAX, UINT64_MAX};
// How long before the crash stepping begins, in stores and calls of the failing thread.
constexpr uint64_t kStepsBeforeCrash = 20'000;
constexpr size_t kMostRounds = 24;
constexpr int kControlRuns = 2;

bool is_crash(const Outcome& outcome) { return outcome.ending == Ending::kSignal; }

// The crash's thread and pc, which can be compared since modules keep their addresses.
std::pair<ThreadKey, SiteKey> place_of_crash(const Trace& trace) {
  const Run& run = trace.run();
  if (run.outcome.thread == 0) return {};
  const auto sample = std::ranges::find_if(run.samples, [&](const auto& each) {
    return each.step == StepKey{} && each.thread == run.outcome.thread;
  });
  return {run.threads[run.outcome.thread - 1].key,
          sample != run.samples.end() ? sample->registers.pc() : 0};
}

// False if `more` adds nothing. An overflow's stores are merged, or each word would take a round.
bool add(std::vector<Suppression>& all, const Suppression& more, bool is_overflow) {
  for (Suppression& known : all) {
    if (known == more) return false;
    if (!is_overflow || known.first.site != more.first.site ||
        known.first.thread != more.first.thread)
      continue;
    const Suppression before = known;
    known.first.ordinal = std::min(known.first.ordinal, more.first.ordinal);
    known.last_ordinal = std::max(known.last_ordinal, more.last_ordinal);
    return known != before;
  }
  if (all.size() == kMostSuppressions) return false;
  all.push_back(more);
  return true;
}

}  // namespace

Trace SuppressionLoop::run(const SteppingConfig& stepping, const std::vector<StepKey>& marks) {
  trials_.set_probing(Probing::kSteps, stepping);
  Trace trace = trials_.run(schedule_, marks);
  if (trace.run().stepped->summary.is_out_of_memory) {
    throw Error(
        "the program writes to more memory than can be followed. Give it a smaller input, or raise "
        "`ulimit -v`");
  }
  return trace;
}

// Steps ever more of the run, until the crash's inputs can be traced.
std::pair<Trace, Corruptions> SuppressionLoop::examine(Trace crashed) {
  const auto place = place_of_crash(crashed);
  const uint64_t counted = crashed.run().stepped->summary.counted;
  Corruptions found = find_corruptions(crashed.run());
  for (const SteppingStart start :
       {SteppingStart{place.first, counted - std::min(counted, kStepsBeforeCrash)},
        SteppingStart{}}) {
    if (!found.needs_earlier_steps) break;
    crashed = run({start, suppressions_});
    if (!is_crash(crashed.run().outcome) || place_of_crash(crashed) != place) {
      throw Diverged{"it crashed, and then in the same order " +
                     (is_crash(crashed.run().outcome) ? "it crashed elsewhere"
                                                      : "it " + describe(crashed.run().outcome))};
    }
    found = find_corruptions(crashed.run());
  }
  return {std::move(crashed), std::move(found)};
}

bool SuppressionLoop::advance() {
  if (rounds_.size() == kMostRounds) return false;
  Trace attempt = run({kAtSuppression, suppressions_});
  if (!suppressions_.empty() && attempt.run().stepped->summary.reached == 0)
    throw Diverged{"it never came to the store that was to be suppressed"};
  if (!is_crash(attempt.run().outcome)) {
    if (rounds_.empty()) throw Diverged{"under stepping it " + describe(attempt.run().outcome)};
    is_complete_ = true;
    return false;
  }
  if (!first_crash_) first_crash_ = place_of_crash(attempt);
  auto [crashed, found] = examine(std::move(attempt));
  if (found.direct.empty()) return false;
  const Failure failure{schedule_, std::move(crashed)};
  const Run& failed = failure.trace.run();
  Round round{failed.stepped->summary.fault,
              failed.outcome.thread,
              {found.direct[0], found.sources, suppression_of(failed, found.direct[0])},
              {},
              {}};
  if (!found.direct[0].is_overflow())
    round.direct.rivals.assign(found.direct.begin() + 1, found.direct.end());
  if (!found.pointers.empty()) round.direct.rivals.push_back(found.pointers[0]);
  if (const auto& source = found.evident_source) {
    std::erase_if(found.sources, [&](const Corruption& each) {
      return each.definition.serial >= source->definition.serial;
    });
    round.evident_source = {*source, found.sources, suppression_of(failed, *source)};
  }
  // Suppression may well change the exit status, so under it only a crash counts as failing.
  const auto is_avoided = [&](const Outcome& outcome) {
    return outcome.passed() || (!suppressions_.empty() && outcome.ending == Ending::kStatus);
  };
  trials_.set_probing(Probing::kSteps, {kAtSuppression, suppressions_});
  for (const Corruption& each : found.direct) {
    if (!round.verdict && !each.is_overflow())
      round.verdict = try_other_orders(trials_, failure, each, is_avoided);
  }
  bool is_new = false;
  for (const Corruption& each : found.direct)
    is_new |= add(suppressions_, suppression_of(failed, each), each.is_overflow());
  if (is_new) rounds_.push_back(std::move(round));
  return is_new;
}

bool SuppressionLoop::avoids_first_crash(const Revealed& revealed) {
  SteppingConfig stepping{kAtSuppression, {revealed.suppression}};
  for (const Suppression& other : suppressions_) {
    if (other.first.site == revealed.suppression.first.site)
      add(stepping.suppressions, other, false);
  }
  for (int control = 0; control < kControlRuns; ++control) {
    const Trace trace = run(stepping);
    if (trace.run().stepped->summary.reached == 0) return false;
    if (!is_crash(trace.run().outcome) || place_of_crash(trace) != first_crash_) continue;
    // The same instruction may go on to crash of another part of the corruption.
    const Corruptions found = find_corruptions(trace.run());
    const Corruption& first = rounds_[0].direct.corruption;
    if (found.direct.empty() || found.direct[0].address == first.address) return false;
  }
  return true;
}

std::optional<Revealed> SuppressionLoop::find_root() {
  for (auto round = rounds_.rbegin(); round != rounds_.rend(); ++round) {
    if (round->evident_source && avoids_first_crash(*round->evident_source))
      return round->evident_source;
    if (avoids_first_crash(round->direct)) return round->direct;
  }
  return {};
}

Trace SuppressionLoop::crash_again(const std::vector<StepKey>& marks) {
  Trace trace = run({kAtSuppression, {}}, marks);
  if (!is_crash(trace.run().outcome) || place_of_crash(trace) != first_crash_)
    throw Diverged{"with nothing suppressed it no longer crashed as it had"};
  return trace;
}

}  // namespace ptmon::lab
