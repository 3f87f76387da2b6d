#include "report/probes_text.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>

#include "localizer/methods/provenance/slice_steps.h"
#include "report/terminal.h"
#include "report/words.h"

namespace ptmon::report {
namespace {

std::string logged_in_words(const Catalog& catalog, const LoggedAccess& access) {
  using format::Accessor;
  const bool is_whole = access.record.sequence != 0;
  std::string text = fmt::format("T{} {} at {}", access.thread, name_of(access.op),
                                 printable(catalog.position(access.site)));
  if (is_whole && access.has(Accessor::kHasValue))
    text += fmt::format(" {} {:#x}", access.has(Accessor::kUpdates) ? "from" : "of",
                        access.record.value);
  return text + (is_whole && access.record.locks == 0 ? " (no lock)" : "");
}

// One line for each pair of source positions, whatever their callers.
std::string site_pairs(const Catalog& catalog, const AnalyzedRun& run) {
  std::map<std::string, SitePair> lines;
  for (const SitePair& pair : run.probes.pairs) {
    SitePair& sum = lines[printable(
        fmt::format("{}: {} at {}, then {} at {}", catalog.location_name(pair.location),
                    name_of(pair.first.op), catalog.position(pair.first.site),
                    name_of(pair.second.op), catalog.position(pair.second.site)))];
    sum.count += pair.count;
    sum.unlocked += pair.unlocked;
    sum.overlapped += pair.overlapped;
  }
  std::string text;
  for (const auto& [line, sum] : lines)
    text +=
        fmt::format("  {:>10} {:>10} {:>10}  {}\n", sum.count, sum.unlocked, sum.overlapped, line);
  if (text.empty()) return "";
  return fmt::format(
      "\nSites that met on one address from two threads, in the life of the process\n  {:>10} "
      "{:>10} {:>10}\n{}",
      "times", "unlocked", "overlapped", text);
}

std::string last_steps(const Catalog& catalog, const AnalyzedRun& run) {
  constexpr size_t kMostSteps = 24;
  const std::vector<LoggedStep>& steps = run.probes.steps;
  const auto distances = localizer::provenance::distances_of_steps(catalog, run);
  std::string text;
  for (size_t i = 0; i < steps.size(); ++i) {
    const LoggedStep& step = steps[i];
    if (i + kMostSteps < steps.size() && !distances[i]) continue;
    text += fmt::format("  {:>2} {} {:#x}: {}\n", distances[i] ? std::to_string(*distances[i]) : "",
                        printable(catalog.location_name(step.location)), step.address,
                        logged_in_words(catalog, step.access));
    for (const auto& [label, other] :
         {std::pair("after", &step.writer), {"just before", &step.next_writer}}) {
      if (*other && (*other)->thread != step.access.thread)
        text += fmt::format("       {} {}\n", label, logged_in_words(catalog, **other));
    }
  }
  return text.empty() ? ""
                      : "\nThe failing thread's last probed accesses; a number is a distance from "
                        "the failure\n" +
                            text;
}

}  // namespace

std::string probes_as_text(const Catalog& catalog, const AnalyzedRun& run) {
  return site_pairs(catalog, run) + last_steps(catalog, run);
}

}  // namespace ptmon::report
