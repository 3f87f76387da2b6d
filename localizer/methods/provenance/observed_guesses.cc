#include "localizer/methods/provenance/method.h"

#include <algorithm>

namespace ptmon::localizer {
namespace {

// Whether the run's events have every access by that line, from the start.
bool is_wholly_probed(const Catalog& catalog, const AnalyzedRun& run, const Access& access) {
  bool is_probed = false;
  for (const Watch& watch : run.watches) {
    if (watch.variable == 0 || !catalog.is_same_position(watch.instruction, access.site)) continue;
    if (!watch.from_start || watch.cut_short) return false;
    is_probed = true;
  }
  return is_probed;
}

bool is_event_of(const Catalog& catalog, const Event& event, const Access& access) {
  return event.op == access.op && catalog.is_same_position(event.site, access.site);
}

// Goes back from the failure, and takes for each access the latest event that fits.
bool were_recorded(const Catalog& catalog, const AnalyzedRun& run, std::vector<Access>& accesses) {
  std::map<LocationId, ObjectId> objects;
  const Event* later = nullptr;
  for (auto access = accesses.rbegin(); access != accesses.rend(); ++access) {
    if (!is_wholly_probed(catalog, run, *access)) return false;
    if (!access->executed) continue;
    const auto known = objects.find(access->location);
    const auto event = std::find_if(run.events.rbegin(), run.events.rend(), [&](const Event& each) {
      return each.thread == access->thread && is_event_of(catalog, each, *access) &&
             (known == objects.end() || known->second == each.object) &&
             (later == nullptr ||
              (each.thread == later->thread ? &each < later : each.time.precedes(later->time)));
    });
    // A read is recorded after it has run, so one that faults is known from the dump alone.
    const bool has_faulted = later == nullptr && run.failure && access->op == Op::kRead &&
                             access->thread == run.failure->thread && access->distance == 0U &&
                             catalog.is_same_position(access->site, run.failure->site);
    if (event == run.events.rend() && has_faulted) {
      access->is_certain = true;
      continue;
    }
    if (event == run.events.rend()) return false;
    later = &*event;
    objects[access->location] = event->object;
    access->is_certain = true;
    access->value = access_of(run, *event).value;
  }
  return std::ranges::any_of(accesses, &Access::executed);
}

// How many passing runs made both accesses, the read first. It is 0 if any had them the other way.
size_t runs_with_read_first(const Catalog& catalog, const Access& write, const Access& read,
                            std::span<const std::shared_ptr<const AnalyzedRun>> passing) {
  size_t runs = 0;
  for (const auto& run : passing) {
    if (!is_wholly_probed(catalog, *run, write) || !is_wholly_probed(catalog, *run, read)) continue;
    const auto first_write = std::ranges::find_if(
        run->events, [&](const Event& each) { return is_event_of(catalog, each, write); });
    const auto is_read = [&](const Event& each) { return is_event_of(catalog, each, read); };
    if (std::any_of(first_write, run->events.end(), is_read)) return 0;
    if (first_write != run->events.end() && std::any_of(run->events.begin(), first_write, is_read))
      ++runs;
  }
  return runs;
}

}  // namespace

std::optional<Finding> as_observed(const Catalog& catalog, const AnalyzedRun& failed,
                                   const Finding& guess,
                                   std::span<const std::shared_ptr<const AnalyzedRun>> passing) {
  Finding finding = guess;
  if (!failed.probes.was_armed || !were_recorded(catalog, failed, finding.accesses))
    return std::nullopt;
  if (guess.shortfalls == std::vector{Shortfall::kSynchronized} &&
      guess.interleavings[0].pattern == Pattern::kEarlyWrite) {
    finding.passing.witnesses =
        runs_with_read_first(catalog, finding.accesses[0], finding.accesses.back(), passing);
    if (finding.passing.witnesses > 0) finding.shortfalls.clear();
  }
  if (!finding.shortfalls.empty()) return std::nullopt;
  finding.evidence = Evidence::kObserved;
  finding.methods.push_back(Method::kProvenance);
  if (finding.deduction) finding.deduction->reasons.clear();
  return finding;
}

}  // namespace ptmon::localizer
