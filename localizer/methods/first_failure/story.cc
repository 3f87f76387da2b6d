#include "localizer/methods/first_failure/story.h"
#include "localizer/evidence/call_stack.h"

#include <fmt/core.h>

#include <algorithm>

#include "localizer/methods/first_failure/patterns.h"

namespace ptmon::localizer::first_failure {
namespace {

// In recorded calls. Further apart, two accesses of a thread are no single act.
constexpr uint32_t kSameAct = 6;

Kind kind_of(Pattern pattern) {
  return pattern <= Pattern::kOverwritten ? Kind::kOrderViolation : Kind::kAtomicityViolation;
}

std::string guard_of(const Suspect& suspect) {
  const auto& discipline = suspect.variable->discipline;
  return discipline && !discipline->guard.empty() ? discipline->guard : "the lock";
}

bool are_one_act(const InferredAccess& a, const InferredAccess& b) {
  const uint32_t first = a.step + a.calls_ahead;
  const uint32_t second = b.step + b.calls_ahead;
  return a.thread == b.thread && a.thread != kUnknownThread &&
         (!a.is_placed || !b.is_placed ||
          std::max(first, second) - std::min(first, second) <= kSameAct);
}

}  // namespace

Story::Story(const Catalog& catalog, const AnalyzedRun& run, const Failure& failure,
             const AccessOrder& order, const Suspect& lead)
    : catalog_(catalog),
      run_(run),
      failure_(failure),
      order_(order),
      lead_(lead),
      kind_(kind_of(lead.pattern)) {
  add(lead);
  words_ = in_words(lead);
  if (!lead.shortfalls.empty()) return;
  add_consequence();
  add_second_variable();
}

size_t Story::find(const InferredAccess& access) const {
  const auto found = std::find_if(entries_.begin(), entries_.end(), [&](const Entry& entry) {
    return entry.access.thread == access.thread && entry.access.op == access.op &&
           entry.access.context == access.context &&
           catalog_.is_same_position(entry.access.site, access.site);
  });
  return static_cast<size_t>(found - entries_.begin());
}

bool Story::add(const Suspect& suspect) {
  const size_t first_new = entries_.size();
  if (!add(*suspect.variable, suspect.accesses)) return false;
  for (size_t i = 0; i < suspect.accesses.size(); ++i) {
    const size_t entry = find(*suspect.accesses[i]);
    if (entry >= first_new) entries_[entry].reported = reported(suspect, i);
  }
  return true;
}

// A helper's line says little if the accesses that are in order pass it too.
Access Story::reported(const Suspect& suspect, size_t index) const {
  const InferredAccess& access = *suspect.accesses[index];
  std::vector<std::span<const SiteId>> others;
  const auto add_other = [&](const InferredAccess& other) {
    if (suspect.is_deviation() && !access.holds_guard ? other.holds_guard
                                                      : other.thread != access.thread)
      others.emplace_back(other.stack);
  };
  for (const InferredAccess& other : suspect.variable->in_code) add_other(other);
  for (const InferredAccess& other : suspect.variable->writes) add_other(other);
  for (const FeedingRead& other : suspect.variable->reads) add_other(other.access);
  Access result = suspect.testimony[index];
  if (const auto frame = distinguishing_frame(catalog_, access.stack, others))
    result.called_from = position_of(catalog_, *frame);
  return result;
}

bool Story::add(const FeedingVariable& variable,
                const std::vector<const InferredAccess*>& accesses) {
  const auto is_new = [&](const InferredAccess* access) {
    return find(*access) == entries_.size();
  };
  const auto count = static_cast<size_t>(std::count_if(accesses.begin(), accesses.end(), is_new));
  if (count == 0 || entries_.size() + count > Finding::kMostAccesses) return false;
  for (size_t i = 0; i < accesses.size(); ++i) {
    if (is_new(accesses[i]))
      entries_.push_back({*accesses[i], access_of(*accesses[i], variable.location)});
    if (i > 0) orders_.emplace_back(find(*accesses[i - 1]), find(*accesses[i]));
  }
  return true;
}

// A stale value does harm only by what the thread goes on to do.
void Story::add_consequence() {
  if (lead_.pattern != Pattern::kStaleValue) return;
  const InferredAccess& read = lead_.read->access;
  if (const Event* signal = run_.has_hung() ? missed_signal(run_, read, *lead_.write) : nullptr) {
    const FeedingVariable condition{run_.objects[signal->object].location};
    const InferredAccess early{.op = Op::kSignal,
                               .thread = signal->thread,
                               .site = signal->site,
                               .time = signal->time,
                               .is_placed = false};
    const InferredAccess wait{.op = Op::kWait,
                              .thread = read.thread,
                              .site = unfinished_wait(run_, read.thread)->site,
                              .time = {run_.process.dumped_at, run_.process.dumped_at},
                              .is_placed = false};
    add(condition, {lead_.write, &early, &wait});
    words_ += " " + as_sentence(fmt::format(
                        "{}, before {}", describe(catalog_, access_of(early, condition.location)),
                        describe(catalog_, access_of(wait, condition.location), true)));
    return;
  }
  const FeedingVariable& nearest = run_.inference.variables[0];
  const InferredAccess& use = nearest.reads[0].access;
  if (use.thread == read.thread && precedes(read, use)) add(nearest, {lead_.write, &use});
}

// Rows 8 to 15 of Table 1: the reader saw one of the writer's changes, and not the other.
void Story::add_second_variable() {
  if (lead_.pattern != Pattern::kEarlyWrite && lead_.pattern != Pattern::kLateWrite) return;
  const InferredAccess& first_read = lead_.read->access;
  const bool saw_lead = lead_.is_write_before_read();
  for (const FeedingVariable& variable : run_.inference.variables) {
    for (const FeedingRead& read : variable.reads) {
      if (&variable == lead_.variable || read.pointers > 0 || read.guards > 2 ||
          !are_one_act(read.access, first_read))
        continue;
      for (const InferredAccess& write : variable.writes) {
        const bool is_other_half =
            saw_lead ? precedes(*lead_.write, write) && precedes(read.access, write) &&
                           write.obstacle == Obstacle::kNone
                     : precedes(write, *lead_.write) && write.certainty == Certainty::kRan &&
                           !precedes(read.access, write) && !write.fills_fresh_block;
        if (write.op != Op::kWrite || write.match > Match::kBlock ||
            !are_one_act(write, *lead_.write) || !is_other_half ||
            order_.is_forced(write, read.access))
          continue;
        if (!add(variable,
                 saw_lead ? std::vector{&read.access, &write} : std::vector{&write, &read.access}))
          continue;
        kind_ = Kind::kMultiVariable;
        words_ +=
            " " + as_sentence(fmt::format(
                      "{}, {} {}", describe(catalog_, access_of(read.access, variable.location)),
                      saw_lead ? "before" : "after",
                      describe(catalog_, access_of(write, variable.location), true)));
        return;
      }
    }
  }
}

bool Story::absorb(const Suspect& other) {
  const auto is_there = [&](const InferredAccess* access) {
    return find(*access) != entries_.size();
  };
  if (std::all_of(other.accesses.begin(), other.accesses.end(), is_there)) return true;
  const auto involves = [&](const InferredAccess& access) {
    return std::any_of(entries_.begin(), entries_.end(),
                       [&](const Entry& entry) { return are_one_act(entry.access, access); });
  };
  const bool has_same_lines = catalog_.is_same_position(other.write->site, lead_.write->site);
  if (!involves(*other.write) || !involves(other.read->access)) return has_same_lines;
  // Two writes that need not both have run are rivals.
  const bool is_rival = other.variable == lead_.variable && other.pattern == lead_.pattern &&
                        !has_same_lines && other.write->certainty == Certainty::kMayHaveRun &&
                        lead_.write->certainty == Certainty::kMayHaveRun;
  if (is_rival) return false;
  if (other.variable == lead_.variable && has_same_lines &&
      other.accesses.size() <= lead_.accesses.size())
    return true;
  if (!lead_.shortfalls.empty()) return true;
  if (add(other) && other.variable != lead_.variable) {
    words_ += " " + in_words(other);
    if (kind_ == Kind::kOrderViolation) kind_ = kind_of(other.pattern);
  }
  return true;
}

std::string Story::in_words(const Suspect& suspect) const {
  const auto say = [&](size_t i) { return describe(catalog_, reported(suspect, i), i > 0); };
  switch (suspect.pattern) {
    case Pattern::kLateWrite: return as_sentence(fmt::format("{}, before {}", say(0), say(1)));
    case Pattern::kEarlyFree:
      return as_sentence(fmt::format(
          "{}, after thread {} had freed its block at {}",
          describe(catalog_, access_of(suspect.read->access, suspect.variable->location)),
          suspect.write->thread, catalog_.position(suspect.write->site)));
    case Pattern::kUseAfterUnlock:
      return as_sentence(fmt::format("{} under {}, but {} before {}", say(0), guard_of(suspect),
                                     say(1), describe(catalog_, reported(suspect, 2))));
    case Pattern::kUnguardedRead:
      if (suspect.accesses[0] != suspect.write)
        return as_sentence(
            fmt::format("{} without {}, while {}", say(0), guard_of(suspect), say(1)));
      if (!suspect.write->holds_guard)
        return as_sentence(
            fmt::format("{}, while {} without {}", say(0), say(1), guard_of(suspect)));
      return as_sentence(fmt::format("{} under {}, while {} without that lock", say(0),
                                     guard_of(suspect), say(1)));
    case Pattern::kUnguardedElsewhere:
      return as_sentence(fmt::format("{} without {}, while {}", say(0), guard_of(suspect), say(1)));
    case Pattern::kEarlyWrite:
      return as_sentence(fmt::format("{}, and only then {}", say(0), say(1)));
    case Pattern::kStaleValue:
      return as_sentence(fmt::format("{}, and went on with that value after {}", say(0), say(1)));
    default: return as_sentence(fmt::format("{}, but {} before {}", say(0), say(1), say(2)));
  }
}

std::vector<size_t> Story::in_failing_order() const {
  std::vector<size_t> left(entries_.size());
  for (size_t i = 0; i < left.size(); ++i) left[i] = i;
  std::vector<size_t> ordered;
  while (!left.empty()) {
    const auto waits_for = [&](size_t later) {
      return std::count_if(left.begin(), left.end(), [&](size_t earlier) {
        return earlier != later && (precedes(entries_[earlier].access, entries_[later].access) ||
                                    std::find(orders_.begin(), orders_.end(),
                                              std::pair(earlier, later)) != orders_.end());
      });
    };
    const auto next = std::min_element(
        left.begin(), left.end(), [&](size_t a, size_t b) { return waits_for(a) < waits_for(b); });
    ordered.push_back(*next);
    left.erase(next);
  }
  return ordered;
}

std::string Story::advice() const {
  const auto& discipline = lead_.variable->discipline;
  const auto position = [&](size_t index) {
    const Access access = reported(lead_, index);
    return access.called_from.empty() ? catalog_.position(access.site) : access.called_from;
  };
  if (!discipline || !discipline->is_established || !lead_.shortfalls.empty()) return "";
  if (lead_.pattern == Pattern::kUseAfterUnlock)
    return fmt::format("Keep {} until the use at {}, or take a reference.", guard_of(lead_),
                       position(2));
  for (size_t index = 0; index < lead_.accesses.size(); ++index) {
    const InferredAccess& access = *lead_.accesses[index];
    if (!access.holds_guard && !access.is_atomic && access.op != Op::kFree &&
        discipline->guarded < discipline->total) {
      return fmt::format("{} of {} accesses hold {}. Hold it at {} too.", discipline->guarded,
                         discipline->total, guard_of(lead_), position(index));
    }
  }
  if (lead_.pattern != Pattern::kSplitSection) return "";
  return fmt::format("Keep {} from the read at {} to the one at {}, or check again.",
                     guard_of(lead_), position(0), position(2));
}

Finding Story::finish() {
  Finding finding;
  finding.kind = kind_;
  finding.evidence = Evidence::kInferred;
  finding.methods = {"first-failure"};
  finding.dump = run_.dump;
  finding.what_went_wrong = words_;
  finding.reasons = lead_.reasons;
  finding.shortfalls = lead_.shortfalls;
  finding.advice = advice();
  for (const size_t i : in_failing_order()) finding.accesses.push_back(entries_[i].reported);
  uint64_t latest = run_.process.dumped_at + 1;
  for (auto access = finding.accesses.rbegin(); access != finding.accesses.rend(); ++access)
    latest = access->time = std::min(access->time, latest - 1);
  return finding;
}

}  // namespace ptmon::localizer::first_failure
