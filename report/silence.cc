#include "report/wording.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "common/os/text.h"
#include "localizer/methods/first_failure/access_order.h"

namespace ptmon::report {
namespace {

const Limit* find_limit(const AnalyzedRun& run, std::initializer_list<LimitKind> kinds) {
  const auto found = std::ranges::find_if(
      run.limits, [&](const Limit& limit) { return std::ranges::count(kinds, limit.kind) > 0; });
  return found != run.limits.end() ? &*found : nullptr;
}

std::string names_of(const Catalog& catalog, const std::vector<SliceVariable>& variables) {
  constexpr size_t kMostNames = 3;
  std::vector<std::string> names;
  for (const SliceVariable& variable : variables) {
    const std::string& name = catalog.location_name(variable.location);
    if (std::ranges::count(names, name) == 0) names.push_back(name);
  }
  const bool has_more = names.size() > kMostNames;
  names.resize(std::min(names.size(), kMostNames));
  return fmt::format("{}{}", fmt::join(names, ", "), has_more ? " and others" : "");
}

bool is_always_guarded(const SliceVariable& variable) {
  return variable.discipline && variable.discipline->guarded == variable.discipline->total &&
         variable.reads[0].access.holds_guard;
}

// Whether the rings reach back to the start, and so show every thread's part.
bool is_whole(const AnalyzedRun& run) {
  return find_limit(run, {LimitKind::kRing, LimitKind::kThreads, LimitKind::kVariables,
                          LimitKind::kCode}) == nullptr;
}

// Whether two threads change it in an order that neither creating nor joining them fixes. That does
// not count for a queue, which only leads to the bad value.
bool has_rival_writers(const localizer::first_failure::AccessOrder& order,
                       const SliceVariable& variable) {
  if (!variable.is_container && std::ranges::count(variable.reads, 0, &InferredRead::pointers) == 0)
    return false;
  const auto counts = [](const InferredAccess& write) {
    return write.certainty != Certainty::kNotYet && !write.fills_fresh_block &&
           write.match < AliasMatch::kOtherObject;
  };
  return std::ranges::any_of(variable.writes, [&](const InferredAccess& first) {
    return counts(first) && std::ranges::any_of(variable.writes, [&](const InferredAccess& second) {
             return counts(second) && first.thread != second.thread &&
                    !order.is_forced(first, second) && !order.is_forced(second, first);
           });
  });
}

std::string why_no_race(const Catalog& catalog, const AnalyzedRun& run, const Failure& failure,
                        const std::vector<const Finding*>& suspects) {
  if (const auto* missing = find_limit(run, {LimitKind::kMissingBinary})) {
    return fmt::format(
        "Nothing can be said about a race without {}. Give its folder with --debug-dir.",
        os::file_name(missing->subject));
  }
  if (find_limit(run, {LimitKind::kDeadline}) != nullptr)
    return "The analysis ran out of time before it had found a race. Give it more with --time.";
  if (failure.is_inside_allocation) {
    return "The allocator found its heap damaged. The damage was done earlier, with or without a "
           "race, and the failing code need have no part in it.";
  }
  const std::vector<SliceVariable>& variables = run.inference.variables;
  if (variables.empty()) {
    return "No read of shared memory was found to feed the failure. That does not rule out a race, "
           "whose damage may have been done earlier.";
  }
  const std::string known = fmt::format("It was fed by {}.", names_of(catalog, variables));
  const bool has_open_suspect = std::ranges::any_of(suspects, [](const Finding* suspect) {
    return std::ranges::count(suspect->shortfalls, Shortfall::kSynchronized) == 0 &&
           std::ranges::count(suspect->shortfalls, Shortfall::kNoExplanation) == 0;
  });
  const bool may_be_damage =
      run.has_hung() || failure.is_inside_free || has_open_suspect ||
      find_limit(run, {LimitKind::kNoDebugInfo, LimitKind::kFunctions}) != nullptr;
  const localizer::first_failure::AccessOrder order(run);
  if (!may_be_damage && is_whole(run) &&
      std::ranges::none_of(variables, [&](const SliceVariable& variable) {
        return has_rival_writers(order, variable);
      })) {
    return known +
           " The rings have every thread's calls from the start, and they leave no room for a "
           "race on these. That points to an ordinary bug.";
  }
  if (const auto& discipline = variables[0].discipline;
      discipline && is_always_guarded(variables[0])) {
    return fmt::format(
        "{} Every access to {} holds {}, as the failing one did, so there is no data race on it. "
        "Whether the fault is in the logic or in the order of critical sections is not known.",
        known, catalog.location_name(variables[0].location),
        discipline->guard.empty() ? "a lock" : discipline->guard);
  }
  return known +
         " No race on these meets the rules of evidence, but the dump does not rule one out.";
}

}  // namespace

std::string why_no_finding(const Report& report, size_t group) {
  const std::vector<size_t>& failures = report.analysis.groups[group].failures;
  const auto examined = std::find_if(failures.rbegin(), failures.rend(), [&](size_t run) {
    return !report.runs.failed[run].is_outline;
  });
  const AnalyzedRun& failed =
      report.runs.failed[examined != failures.rend() ? *examined : failures.back()];
  for (const size_t failure : failures) {
    if (!report.analysis.errors[failure].empty()) return report.analysis.errors[failure] + ".";
  }
  const auto has_values = [](const AnalyzedRun& run) { return !run.calls.calls.empty(); };
  if (report.analysis.methods == localizer::Methods::kInvariants) {
    return has_values(failed) || std::ranges::any_of(report.runs.companions, has_values)
               ? "No invariant of the reference runs breaks in most failing runs. Inlined "
                 "functions have none: a build with -fno-inline shows more."
               : "No failing run has the values of functions. A hunt records them in its "
                 "companions, if the program has debug information.";
  }
  if (report.analysis.methods == localizer::Methods::kPatterns ||
      report.analysis.methods == localizer::Methods::kFalcon) {
    return "No recorded order is more common in failing runs than in passing ones. This method "
           "needs both, from a hunt or under a watch plan.";
  }
  if (!failed.failure) return "";
  if (failed.failure->proof || failed.failure->isolation)
    return "This method does not explain it. Without --method, the dump's own finding is shown.";
  if (failed.is_hunted) return "A hunt met this failure, but confirmed no order as its cause.";
  if (report.analysis.methods == localizer::Methods::kAccessPairs)
    return "No recorded pair of accesses explains it. This method needs failing and passing runs "
           "under a watch plan.";
  std::vector<const Finding*> suspects;
  for (const Finding& suspect : report.analysis.suspects) {
    if (std::ranges::count(suspect.standing.groups, group) > 0) suspects.push_back(&suspect);
  }
  return why_no_race(report.catalog, failed, *failed.failure, suspects);
}

}  // namespace ptmon::report
