#include <fmt/format.h>

#include <algorithm>

#include "report/probes_text.h"
#include "report/report.h"
#include "report/terminal.h"
#include "report/timeline_view.h"

namespace ptmon::report {
namespace {

std::string heading(const Catalog& catalog, const AnalyzedRun& run) {
  std::string text =
      printable(fmt::format("{}, process {}: {}", run.program, run.process.pid, verdict_of(run))) +
      "\n";
  if (run.failure)
    text += "  " + failure_in_words(catalog, *run.failure) + "\n" + wrapped(run.failure->detail, 2);
  for (const std::string& note : run.notes) text += "  " + printable(note) + "\n";
  if (run.is_hunted) return text + "Times are milliseconds on the hunt's own clock.\n";
  return text + fmt::format("Times are milliseconds since {}.\n",
                            run.is_recording ? "the first sample or traced instruction"
                                             : "the process started");
}

std::string threads(const Catalog& catalog, const AnalyzedRun& run) {
  std::string text = "\nThreads\n";
  for (const Thread& thread : run.threads) {
    text += fmt::format("  T{} (tid {})", thread.number, thread.tid);
    if (!thread.name.empty()) text += " " + printable(thread.name);
    if (thread.ended) text += " ended";
    if (thread.events_lost > 0)
      text += fmt::format(", {} overwritten", counted(thread.events_lost, "call"));
    text += "\n";
    for (const SiteId site : thread.stack) text += "      " + place_of(catalog, site) + "\n";
  }
  return text;
}

std::string watches(const Catalog& catalog, const AnalyzedRun& run) {
  std::string text;
  for (const Watch& watch : run.watches) {
    if (!is_hardware_watch(run, watch) || watch.variable != 0) continue;
    text +=
        fmt::format("  {} from {} to {}: {}, {}{}{}{}\n",
                    printable(subject_of(catalog, run, watch)), milliseconds(run, watch.time.begin),
                    milliseconds(run, watch.time.end), watch.planned ? "planned" : "by rotation",
                    counted(watch.hits, "hit"), watch.sees_reads ? "" : ", writes only",
                    watch.sees_all_threads ? "" : ", not on every thread",
                    watch.cut_short ? ", cut short: too hot for the budget" : "");
  }
  const auto patched =
      std::ranges::count_if(run.watches, [](const Watch& watch) { return watch.variable != 0; });
  if (patched > 0)
    text += fmt::format("  by the plan's probes: {}\n",
                        counted(static_cast<size_t>(patched), "instruction"));
  if (run.is_hunted) {
    const auto is_probed = [](const Watch& watch) { return watch.is_traced; };
    const auto count = std::ranges::count_if(run.watches, is_probed);
    text += fmt::format("  by probes: {} that several threads used\n",
                        counted(static_cast<size_t>(count), "object"));
  }
  return "\nWatched\n" + (text.empty() ? "  nothing\n" : text);
}

std::string events(const Catalog& catalog, const AnalyzedRun& run) {
  std::string text =
      run.is_hunted ? "\nEvents, in their exact order (an iteration is a thread's turn of a loop)\n"
                    : "\nEvents (~ marks one that happened at some time before this)\n";
  for (const Event& event : run.events) {
    constexpr uint64_t kExactEnough = 50'000;
    text += fmt::format("{:>12}{} T{:<3} {:<9} {:<32} {}{}\n", milliseconds(run, event.time.end),
                        event.time.end - event.time.begin > kExactEnough ? "~" : " ", event.thread,
                        name_of(event.op), printable(name_of(catalog, run.objects[event.object])),
                        event.site != kNoSite ? place_of(catalog, event.site) : "",
                        event.provenance == Provenance::kSample ? " (sample)"
                        : run.is_hunted && event.iteration != 0
                            ? fmt::format(" (iteration {})", event.iteration)
                            : "");
  }
  return text;
}

std::string pairs(const Catalog& catalog, const AnalyzedRun& run) {
  std::string text;
  for (const CountedPair& pair : count_watched_pairs(run)) {
    text += fmt::format("  {:>4} x {}: T{} {} at {} -> T{} {} at {}\n", pair.count,
                        printable(name_of(catalog, run.objects[pair.tail->object])),
                        pair.head->thread, name_of(pair.head->op),
                        printable(catalog.position(pair.head->site)), pair.tail->thread,
                        name_of(pair.tail->op), printable(catalog.position(pair.tail->site)));
  }
  return "\nCross-thread access pairs\n" + (text.empty() ? "  none\n" : text);
}

std::string failure_reads(const Catalog& catalog, const AnalyzedRun& run) {
  if (!run.failure || run.inference.reads.empty()) return "";
  std::string text = "\nReads that fed the failure, with their distance from it\n";
  for (const FailureRead& read : run.inference.reads) {
    text +=
        fmt::format("  {:>2} {} at {}{}\n", read.distance,
                    printable(catalog.location_name(read.location)), place_of(catalog, read.site),
                    read.address ? fmt::format(", address {:#x}", *read.address) : "");
  }
  return text;
}

std::string inferred_access(const Catalog& catalog, const AnalyzedRun& run,
                            const InferredAccess& access) {
  constexpr std::array<std::string_view, 3> kCertainties{"must have run", "may have run",
                                                         "not yet run"};
  constexpr std::array<std::string_view, 5> kMatches{"", ", by the dump's pointers", ", by block",
                                                     ", by type and field",
                                                     ", perhaps to another object"};
  const bool has_run = access.certainty != Certainty::kNotYet;
  return fmt::format("    T{:<3} {:<5} {}{}: {}{}{}\n", access.thread, name_of(access.op),
                     place_of(catalog, access.site),
                     access.value ? fmt::format(", value {:#x}", *access.value) : "",
                     kCertainties[static_cast<size_t>(access.certainty)],
                     has_run ? fmt::format(" from {} to {}", milliseconds(run, access.time.begin),
                                           milliseconds(run, access.time.end))
                             : "",
                     kMatches[static_cast<size_t>(access.match)]);
}

std::string accesses_in_code(const Catalog& catalog, const SliceVariable& variable) {
  constexpr std::array<std::string_view, 4> kSigns{"", ", on a way that no ring shows",
                                                   ", on a way that leaves no record",
                                                   ", on a way that a thread took"};
  std::string text;
  if (const auto& discipline = variable.discipline) {
    text = fmt::format("    {} of {} accesses in the code hold {}\n", discipline->guarded,
                       discipline->total,
                       discipline->guard.empty() ? "a lock" : printable(discipline->guard));
  }
  for (const InferredAccess& access : variable.in_code) {
    if (access.run_evidence == RunEvidence::kNone) continue;
    text +=
        fmt::format("    code {:<5} {}{}{}\n", name_of(access.op), place_of(catalog, access.site),
                    variable.discipline && !access.holds_guard ? ": without the lock" : "",
                    kSigns[static_cast<size_t>(access.run_evidence)]);
  }
  return text;
}

std::string inferred_accesses(const Catalog& catalog, const AnalyzedRun& run) {
  if (!run.failure || run.inference.variables.empty()) return "";
  std::string text = "\nAccesses to what fed the failure, inferred from the code\n";
  for (const SliceVariable& variable : run.inference.variables) {
    text += fmt::format(
        "  {}{}{}\n", printable(catalog.location_name(variable.location)),
        variable.address ? fmt::format(" at {:#x}", *variable.address) : "",
        variable.value_at_dump ? fmt::format(", now {:#x}", *variable.value_at_dump) : "");
    for (const InferredRead& read : variable.reads) {
      text += inferred_access(catalog, run, read.access);
    }
    for (const InferredAccess& write : variable.writes)
      text += inferred_access(catalog, run, write);
    text += accesses_in_code(catalog, variable);
  }
  return text;
}

}  // namespace

std::string timeline_as_text(const Catalog& catalog, const AnalyzedRun& run) {
  if (run.is_recording)
    return heading(catalog, run) + threads(catalog, run) + hardware_as_text(catalog, run);
  return heading(catalog, run) + events(catalog, run) + threads(catalog, run) +
         watches(catalog, run) + pairs(catalog, run) + probes_as_text(catalog, run) +
         failure_reads(catalog, run) + inferred_accesses(catalog, run) +
         hardware_as_text(catalog, run);
}

}  // namespace ptmon::report
