// More runs around a confirmed failure, for the methods that compare failing with passing runs.
// They differ in all that does not matter, so that only the cause is left to tell them apart.

#include "common/os/syscall.h"
#include "lab/hunt/hunt_state.h"
#include "lab/hunt/pct.h"
#include "lab/record/run_dump.h"

namespace ptmon::lab {
namespace {

constexpr uint64_t kTimeForCompanions = 3 * os::kSecond;
// Bounds the companions' size, since every report on the folder decodes them all.
constexpr size_t kMostCompanionEvents = 1'000'000;
constexpr size_t kTriesForEach = 3;

class Variations {
 public:
  Variations(const Confirmed& confirmed, uint64_t seed) : confirmed_(confirmed), random_(seed) {
    for (const Run& run : confirmed.passing) random_.learn(Trace(run));
  }

  // The failing order's accesses stay as they were, and chance decides the rest.
  Schedule likely_to_fail() {
    Schedule schedule = random_.next();
    if (++failing_ % 3 == 0) return disturbed(confirmed_.schedule, schedule);
    schedule.holds = failing_ % 3 == 1 ? confirmed_.essentials : confirmed_.schedule.holds;
    return schedule;
  }

  // Schedules close to a reversal alternate with wholly random ones.
  Schedule likely_to_pass() {
    Schedule schedule = random_.next();
    if (++passing_ % 3 == 0 || confirmed_.reversals.empty()) return schedule;
    const Schedule& reversal = confirmed_.reversals[passing_ / 3 % confirmed_.reversals.size()];
    if (passing_ % 3 == 1) return disturbed(reversal, schedule);
    schedule.holds = reversal.holds;
    return schedule;
  }

 private:
  static Schedule disturbed(Schedule schedule, const Schedule& chance) {
    schedule.demotions.push_back(chance.demotions.empty() ? Demotion{} : chance.demotions[0]);
    return schedule;
  }

  const Confirmed& confirmed_;
  RandomSchedules random_;
  size_t failing_ = 0;
  size_t passing_ = 0;
};

}  // namespace

void HuntState::write_companions(const Confirmed& confirmed, uint64_t run_id) try {
  const Outcome& outcome = confirmed.failing.outcome;
  const size_t length = std::max<size_t>(confirmed.failing.events.size(), 1);
  const size_t count = std::min(options.companions, kMostCompanionEvents / length / 2);
  if (count == 0) return;
  trials.set_deadline(os::now() + kTimeForCompanions);
  trials.count_use_after_free(outcome.ending == Ending::kUseAfterFree);
  trials.set_probing(Probing::kValues);
  Variations variations(confirmed, options.seed);
  size_t failing = 0;
  size_t passing = 0;
  size_t events = 0;
  for (size_t tries = 0; tries < 2 * kTriesForEach * count && events < kMostCompanionEvents &&
                         std::min(failing, passing) < count;
       ++tries) {
    const bool wants_failure = passing >= count || (failing < count && tries % 2 == 0);
    const Trace trace =
        trials.run(wants_failure ? variations.likely_to_fail() : variations.likely_to_pass());
    const Run& run = trace.run();
    // A run that got away with a use of freed memory has the failing order.
    const bool passes = run.outcome.passed() && !trace.variables().use_after_free();
    if (!passes && !is_same_failure(run.outcome, outcome)) continue;
    if (size_t& kept = passes ? passing : failing; kept < count) {
      ++kept;
      events += run.events.size();
      write_dump(options.folder / format::kCompanionFolderName, run, {.companion_of = run_id});
    }
  }
} catch (const OutOfTime&) {
  // The companions that have been written so far will do.
}

}  // namespace ptmon::lab
