#include "localizer/first_failure/testimony.h"

#include <algorithm>

#include "localizer/first_failure/patterns.h"
#include "localizer/first_failure/weigh.h"

namespace ptmon::localizer::first_failure {
namespace {

using decoder::Certainty;
using decoder::Match;
using decoder::Sign;

// A lookup that finds nothing gives a null pointer in any order of the threads. The code shows
// that it reckons with one by testing for it, or by giving a constant.
bool is_expected_null(const Timeline& run, const decoder::Failure& failure) {
  if (!is_null_dereference(run)) return false;
  for (const FeedingVariable& variable : failure.inference.variables) {
    for (const FeedingRead& read : variable.reads) {
      if (read.copies == 0 && is_direct(variable, read) && !read.is_tested_for_null) return false;
    }
  }
  return true;
}

class Testimony {
 public:
  Testimony(const Timeline& run, const decoder::Failure& failure, const Suspect& suspect)
      : run_(run),
        failure_(failure),
        suspect_(suspect),
        variable_(*suspect.variable),
        read_(*suspect.read),
        other_(*suspect.write) {}

  [[nodiscard]] std::vector<Access> accesses() const {
    std::vector<Access> all;
    for (const InferredAccess* each : suspect_.accesses) {
      Access& access = all.emplace_back(access_of(*each, variable_.location));
      if (each == &other_) {
        access.basis = basis();
        access.may_be_elsewhere = may_be_elsewhere();
        access.is_routine = is_routine();
      } else if (each->op == Op::kRead || each == &read_.access) {
        if (leads_to_failure())
          access.distance =
              is_direct(variable_, read_) && read_.copies == 0 ? 0 : std::max(read_.distance, 2U);
      }
    }
    return all;
  }

 private:
  [[nodiscard]] bool is_routine() const {
    return !other_.is_placed
               ? other_.sign != Sign::kNone
               : std::ranges::any_of(variable_.writes, [&](const InferredAccess& write) {
                   return write.site == other_.site && write.times >= kRoutine;
                 });
  }

  // The dump or the reader has the value that it stores, or the value has changed since the read.
  [[nodiscard]] bool is_shown_by_values() const {
    const auto& seen = read_.access.value;
    const auto& now = variable_.value_at_dump;
    if (suspect_.is_write_before_read()) return other_.value && other_.value == (seen ? seen : now);
    return seen && now && seen != now;
  }

  [[nodiscard]] Basis basis() const {
    if (suspect_.pattern == Pattern::kChangedValue) return Basis::kDeduced;
    if (other_.sign != Sign::kNone) {
      // One path that lacks the lock is evidence of its own, unless the rings speak against it.
      const bool is_deviant = other_.sign == Sign::kSilent && !is_expected_null(run_, failure_);
      return other_.sign == Sign::kSeen || is_deviant ? Basis::kDeduced : Basis::kPossible;
    }
    if (other_.certainty != Certainty::kMayHaveRun) return Basis::kDeduced;
    return suspect_.is_deviation() || is_shown_by_values() || other_.match <= Match::kAddressNow ||
                   !is_routine()
               ? Basis::kDeduced
               : Basis::kPossible;
  }

  // A field's type says little about the object where there are many, unless it breaks a rule that
  // holds for all of them.
  [[nodiscard]] bool may_be_elsewhere() const {
    if (suspect_.is_deviation()) return false;
    if (other_.match == Match::kOtherObject) return true;
    // Each object may have a lock of its own, or a stripe of many.
    if (other_.holds_guard && read_.access.holds_guard &&
        common_lock(other_, read_.access) == nullptr)
      return other_.match != Match::kAddress || read_.access.match != Match::kAddress;
    return other_.match >= Match::kBlock && is_routine();
  }

  [[nodiscard]] bool leads_to_failure() const {
    if (suspect_.is_deviation()) {
      // A condition around the failure, such as a setting, chooses only the way there.
      if (read_.guards > (variable_.is_container || failure_.is_hang ? 1 : 0)) return false;
      return read_.copies <= 1 && read_.pointers <= (variable_.is_container ? 4 : 2);
    }
    if (suspect_.score < kLeastScore) return false;
    if (!is_routine()) return true;
    // A write that happens all the time explains one failure only if it fell just there.
    if (suspect_.pattern == Pattern::kEarlyFree) return true;
    const bool is_locked = common_lock(other_, read_.access) != nullptr;
    if (is_locked)
      return suspect_.pattern == Pattern::kCheckUndone || suspect_.pattern == Pattern::kLostUpdate;
    return is_direct(variable_, read_) && !is_expected_null(run_, failure_);
  }

  const Timeline& run_;
  const decoder::Failure& failure_;
  const Suspect& suspect_;
  const FeedingVariable& variable_;
  const FeedingRead& read_;
  const InferredAccess& other_;
};

}  // namespace

std::vector<Access> accesses_of(const Timeline& run, const decoder::Failure& failure,
                                const Suspect& suspect) {
  return Testimony(run, failure, suspect).accesses();
}

}  // namespace ptmon::localizer::first_failure
