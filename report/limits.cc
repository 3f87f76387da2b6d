#include "report/wording.h"

#include <fmt/core.h>

#include <map>

#include "common/os/text.h"

namespace ptmon::report {
namespace {

// "600 of 950", or "600" if the whole is not known.
std::string share(const Limit& limit, uint64_t unit = 1) {
  if (limit.wanted == 0) return std::to_string(limit.kept / unit);
  return fmt::format("{} of {}", limit.kept / unit, (limit.wanted + unit - 1) / unit);
}

std::string capture_in_words(const Limit& limit) {
  using format::LimitKind;
  const std::string_view module = os::file_name(limit.subject);
  const std::string kilobytes = share(limit, 1024);
  const std::string count = share(limit);
  switch (limit.capture) {
    case LimitKind::kDataSegment:
      return fmt::format("{} KB of the variables of {}", kilobytes, module);
    case LimitKind::kRelro:
      return fmt::format("{} KB of the vtables and other constants of {}", kilobytes, module);
    case LimitKind::kStack: return fmt::format("the innermost {} KB of a stack", kilobytes);
    case LimitKind::kPointedPages:
      return fmt::format("{} pages of the heap, those nearest to the failure first", count);
    case LimitKind::kFailurePages:
      return fmt::format("{} pages of the heap, and not all that the failing thread leads to",
                         count);
    case LimitKind::kPointers: return fmt::format("what {} pointers lead to", count);
    case LimitKind::kTrackedThreads: return fmt::format("the calls of {} threads", count);
    case LimitKind::kEndedThreads:
      return fmt::format("the calls of {} threads that had ended", count);
    case LimitKind::kThreadPositions: return fmt::format("the stacks of {} threads", count);
    case LimitKind::kPastFrees: return fmt::format("the earlier frees of {} threads", count);
    case LimitKind::kModules: return fmt::format("{} loaded modules", count);
    case LimitKind::kUnloadedModules:
      return fmt::format("{} modules that had been unloaded", count);
    case LimitKind::kAbortMessage: return fmt::format("{} bytes of the failure's message", count);
    case LimitKind::kWatchLog: return "the calls, and none of the watched accesses";
    case LimitKind::kCalls:
      return fmt::format("{} records of lock and heap calls, the latest of all threads first",
                         count);
    case LimitKind::kProbeTrails: return fmt::format("the probed accesses of {} threads", count);
  }
  return "part of something that this version of pt-localize does not know";
}

std::string probe_limit_in_words(const Limit& limit) {
  if (limit.kind == LimitKind::kProbeRoom)
    return "The log of the probes had no room for some threads";
  if (limit.kind == LimitKind::kUnprobedSites) {
    return fmt::format("A probe was left out at {}, since {}", limit.subject,
                       reason_for(static_cast<format::SiteRefusal>(limit.kept)));
  }
  const std::string covered =
      limit.kept == 0 ? "had been taken out"
      : limit.kept >= limit.wanted
          ? "had for a time covered only some objects"
          : fmt::format("covered only 1 in {} objects", limit.wanted / limit.kept);
  return fmt::format("The probes {}, to stay within PTMON_PLAN_BUDGET", covered);
}

std::string in_words(const Limit& limit) {
  const std::string count = share(limit);
  switch (limit.kind) {
    case LimitKind::kCapture: return "The dump has only " + capture_in_words(limit);
    case LimitKind::kDeadline:
      return fmt::format(
          "The analysis of a dump was stopped after {:g} s, which --time raises. Lock "
          "discipline and the variables furthest from the failure are cut first",
          static_cast<double>(limit.kept) / 1e3);
    case LimitKind::kMissingBinary:
      return fmt::format("{} was not found, so its code was not examined", limit.subject);
    case LimitKind::kNoDebugInfo:
      return fmt::format("{} has no debug information, so its fields are matched only by address",
                         limit.subject);
    case LimitKind::kRing:
      return fmt::format("The rings have all the lock and heap calls of only the last {:.1f} ms",
                         static_cast<double>(limit.kept) / 1e6);
    case LimitKind::kThreads:
      return fmt::format("The past of only {} threads was reconstructed, those active last first",
                         count);
    case LimitKind::kThreadsSliced:
      return fmt::format("The waits of only {} threads were examined, the silent ones first",
                         count);
    case LimitKind::kThreadHistory:
      return fmt::format("Part of what {} threads ran could not be reconstructed", count);
    case LimitKind::kCode:
      return "The threads ran more code than is followed for one dump, and the oldest was left out";
    case LimitKind::kReads:
      return fmt::format("The backward slice was stopped at the {} reads nearest to the failure",
                         count);
    case LimitKind::kVariables:
      return fmt::format(
          "Writes were looked for only to the nearest {} variables that fed the failure", count);
    case LimitKind::kWrites:
      return fmt::format(
          "Only the likeliest {} writes to one variable were compared with its reads", count);
    case LimitKind::kFunctions:
      return fmt::format(
          "Only the {} functions nearest to the failure were searched for accesses and locks",
          count);
    case LimitKind::kAccessesToField:
      return fmt::format("The locks of only {} accesses to one field were worked out", count);
    case LimitKind::kCallers:
      return fmt::format("Only {} callers of one access were searched for its locks", count);
    case LimitKind::kProbeCoverage:
    case LimitKind::kUnprobedSites:
    case LimitKind::kProbeRoom: return probe_limit_in_words(limit);
  }
  return "";
}

}  // namespace

std::vector<std::string> limits_in_words(const localizer::Runs& runs) {
  std::map<std::tuple<LimitKind, format::LimitKind, std::string>, std::pair<const Limit*, size_t>>
      all;
  for (const AnalyzedRun& run : runs.failed) {
    for (const Limit& limit : run.limits) {
      auto& [latest, dumps] = all[{limit.kind, limit.capture, limit.subject}];
      latest = &limit;
      ++dumps;
    }
  }
  std::vector<std::string> sentences;
  for (const auto& [key, entry] : all) {
    const std::string where =
        runs.failed.size() > 1 ? fmt::format(" (in {})", counted(entry.second, "dump")) : "";
    sentences.push_back(in_words(*entry.first) + where + ".");
  }
  return sentences;
}

}  // namespace ptmon::report
