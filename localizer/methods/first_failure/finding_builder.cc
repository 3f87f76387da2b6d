#include "localizer/methods/first_failure/finding_builder.h"
#include "localizer/evidence/call_stack.h"

#include <algorithm>

#include "localizer/methods/first_failure/matching.h"

namespace ptmon::localizer::first_failure {
namespace {

// Two accesses of a thread that are more recorded calls apart than this are not one operation.
constexpr uint32_t kSameOperation = 6;

bool are_one_operation(const InferredAccess& a, const InferredAccess& b) {
  const uint32_t first = a.step + a.calls_ahead;
  const uint32_t second = b.step + b.calls_ahead;
  return a.thread == b.thread && a.thread != kUnknownThread &&
         (!a.is_placed || !b.is_placed ||
          std::max(first, second) - std::min(first, second) <= kSameOperation);
}

// A line in a helper such as `list_remove` says little if the correct accesses pass it too. The
// access is then given the line that called the helper.
Access reported(const Catalog& catalog, const Candidate& candidate, size_t index) {
  const InferredAccess& access = *candidate.accesses[index];
  std::vector<std::span<const SiteId>> others;
  const auto add_other = [&](const InferredAccess& other) {
    if (candidate.is_deviation() && !access.holds_guard ? other.holds_guard
                                                        : other.thread != access.thread)
      others.emplace_back(other.stack);
  };
  for (const InferredAccess& other : candidate.variable->in_code) add_other(other);
  for (const InferredAccess& other : candidate.variable->writes) add_other(other);
  for (const InferredRead& other : candidate.variable->reads) add_other(other.access);
  Access result = candidate.assessed[index];
  if (const auto frame = distinguishing_frame(catalog, access.stack, others))
    result.called_from = position_of(catalog, *frame);
  return result;
}

Interleaving interleaving_of(const Catalog& catalog, const Candidate& candidate) {
  Interleaving interleaving{candidate.pattern, {}};
  if (candidate.pattern == Pattern::kUnguardedRead && candidate.accesses[0] == candidate.write &&
      !candidate.write->holds_guard)
    interleaving.pattern = Pattern::kUnguardedFree;
  for (size_t index = 0; index < candidate.accesses.size(); ++index)
    interleaving.accesses.push_back(reported(catalog, candidate, index));
  if (const auto& discipline = candidate.variable->discipline)
    interleaving.guard = discipline->guard;
  return interleaving;
}

std::optional<Advice> advice_for(const Candidate& candidate, const std::vector<Access>& shown) {
  using Remedy = Advice::Remedy;
  const auto& discipline = candidate.variable->discipline;
  if (!discipline || !discipline->is_established || !candidate.shortfalls.empty()) return {};
  if (candidate.pattern == Pattern::kUseAfterUnlock)
    return Advice{Remedy::kKeepLockUntilUse, {shown[2]}, *discipline};
  for (size_t index = 0; index < shown.size(); ++index) {
    const InferredAccess& access = *candidate.accesses[index];
    if (!access.holds_guard && !access.is_atomic && access.op != Op::kFree &&
        discipline->guarded < discipline->total)
      return Advice{Remedy::kTakeLock, {shown[index]}, *discipline};
  }
  if (candidate.pattern != Pattern::kSplitSection) return {};
  return Advice{Remedy::kJoinSections, {shown[0], shown[2]}, *discipline};
}

}  // namespace

Finding finding_of(const Catalog& catalog, const AnalyzedRun& run, const Candidate& candidate) {
  Finding finding = propose(Method::kFirstFailure, run.dump, interleaving_of(catalog, candidate),
                            candidate.origin);
  finding.evidence = Evidence::kInferred;
  finding.shortfalls = candidate.shortfalls;
  finding.deduction.emplace(candidate.deduction).advice = advice_for(candidate, finding.accesses);
  return finding;
}

FindingBuilder::FindingBuilder(const Catalog& catalog, const AnalyzedRun& run,
                               const AccessOrder& order, const Candidate& lead)
    : catalog_(catalog),
      run_(run),
      order_(order),
      lead_(lead),
      finding_(finding_of(catalog, run, lead)) {
  add(lead);
  if (!lead.shortfalls.empty()) return;
  add_consequence();
  add_second_variable();
}

size_t FindingBuilder::find(const InferredAccess& access) const {
  const auto found = std::ranges::find_if(entries_, [&](const Entry& entry) {
    return entry.access.thread == access.thread && entry.access.op == access.op &&
           entry.access.context == access.context &&
           catalog_.is_same_position(entry.access.site, access.site);
  });
  return static_cast<size_t>(found - entries_.begin());
}

bool FindingBuilder::add(const Candidate& candidate) {
  const size_t first_new = entries_.size();
  if (!add(*candidate.variable, candidate.accesses)) return false;
  for (size_t i = 0; i < candidate.accesses.size(); ++i) {
    const size_t entry = find(*candidate.accesses[i]);
    if (entry >= first_new) entries_[entry].reported = reported(catalog_, candidate, i);
  }
  return true;
}

bool FindingBuilder::add(const SliceVariable& variable,
                         const std::vector<const InferredAccess*>& accesses) {
  const auto is_new = [&](const InferredAccess* access) {
    return find(*access) == entries_.size();
  };
  const auto count = static_cast<size_t>(std::ranges::count_if(accesses, is_new));
  if (count == 0 || entries_.size() + count > Finding::kMostAccesses) return false;
  for (size_t i = 0; i < accesses.size(); ++i) {
    if (is_new(accesses[i]))
      entries_.push_back({*accesses[i], access_of(*accesses[i], variable.location)});
    if (i > 0) orders_.emplace_back(find(*accesses[i - 1]), find(*accesses[i]));
  }
  return true;
}

// A stale value does harm only by what the thread goes on to do, so the finding shows that too: the
// wait that misses its signal, or the failing read.
void FindingBuilder::add_consequence() {
  if (lead_.pattern != Pattern::kStaleValue) return;
  const InferredAccess& read = lead_.read->access;
  if (const Event* signal = run_.has_hung() ? missed_signal(run_, read, *lead_.write) : nullptr) {
    const SliceVariable condition{run_.objects[signal->object].location};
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
    finding_.interleavings.push_back(
        {Pattern::kLostWakeUp,
         {access_of(early, condition.location), access_of(wait, condition.location)}});
    return;
  }
  const SliceVariable& nearest = run_.inference.variables[0];
  const InferredAccess& use = nearest.reads[0].access;
  if (use.thread == read.thread && precedes(read, use)) add(nearest, {lead_.write, &use});
}

// Rows 8 to 15 of the LOCON paper's Table 1. The writer runs `buffer = fresh; length = n;`, and the
// reader sees one of the two changes but not the other.
void FindingBuilder::add_second_variable() {
  if (lead_.pattern != Pattern::kEarlyWrite && lead_.pattern != Pattern::kLateWrite) return;
  const InferredAccess& first_read = lead_.read->access;
  const bool saw_lead = lead_.is_write_before_read();
  for (const SliceVariable& variable : run_.inference.variables) {
    for (const InferredRead& read : variable.reads) {
      if (&variable == lead_.variable || read.pointers > 0 || read.guards > 2 ||
          !are_one_operation(read.access, first_read))
        continue;
      for (const InferredAccess& write : variable.writes) {
        const bool is_other_half =
            saw_lead ? precedes(*lead_.write, write) && precedes(read.access, write) &&
                           write.blocker == Blocker::kNone
                     : precedes(write, *lead_.write) && write.certainty == Certainty::kRan &&
                           !precedes(read.access, write) && !write.fills_fresh_block;
        if (write.op != Op::kWrite || write.match > AliasMatch::kBlock ||
            !are_one_operation(write, *lead_.write) || !is_other_half ||
            order_.is_forced(write, read.access))
          continue;
        if (!add(variable,
                 saw_lead ? std::vector{&read.access, &write} : std::vector{&write, &read.access}))
          continue;
        const Access seen = access_of(read.access, variable.location);
        const Access changed = access_of(write, variable.location);
        finding_.interleavings.push_back(saw_lead
                                             ? Interleaving{Pattern::kWriteMissed, {seen, changed}}
                                             : Interleaving{Pattern::kWriteSeen, {changed, seen}});
        return;
      }
    }
  }
}

bool FindingBuilder::absorb(const Candidate& other) {
  const auto is_there = [&](const InferredAccess* access) {
    return find(*access) != entries_.size();
  };
  if (std::ranges::all_of(other.accesses, is_there)) return true;
  const auto involves = [&](const InferredAccess& access) {
    return std::ranges::any_of(
        entries_, [&](const Entry& entry) { return are_one_operation(entry.access, access); });
  };
  const bool has_same_lines = catalog_.is_same_position(other.write->site, lead_.write->site);
  if (!involves(*other.write) || !involves(other.read->access)) return has_same_lines;
  // Two writes in the two branches of an `if` are alternative explanations, and not parts of one.
  const bool is_rival = other.variable == lead_.variable && other.pattern == lead_.pattern &&
                        !has_same_lines && other.write->certainty == Certainty::kMayHaveRun &&
                        lead_.write->certainty == Certainty::kMayHaveRun;
  if (is_rival) return false;
  if (other.variable == lead_.variable && has_same_lines &&
      other.accesses.size() <= lead_.accesses.size())
    return true;
  if (!lead_.shortfalls.empty()) return true;
  if (add(other) && other.variable != lead_.variable)
    finding_.interleavings.push_back(interleaving_of(catalog_, other));
  return true;
}

std::vector<size_t> FindingBuilder::in_failing_order() const {
  std::vector<size_t> left(entries_.size());
  for (size_t i = 0; i < left.size(); ++i) left[i] = i;
  std::vector<size_t> ordered;
  while (!left.empty()) {
    const auto waits_for = [&](size_t later) {
      return std::ranges::count_if(left, [&](size_t earlier) {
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

Finding FindingBuilder::finish() {
  Finding finding = finding_;
  finding.accesses.clear();
  for (const size_t i : in_failing_order()) finding.accesses.push_back(entries_[i].reported);
  // Later steps sort accesses by time, so the times must agree with this order.
  uint64_t latest = run_.process.dumped_at + 1;
  for (auto access = finding.accesses.rbegin(); access != finding.accesses.rend(); ++access)
    latest = access->time = std::min(access->time, latest - 1);
  return finding;
}

}  // namespace ptmon::localizer::first_failure
