#include "localizer/methods/deadlock.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

namespace ptmon::localizer {
namespace {

const Event* last_acquisition(const AnalyzedRun& run, ThreadId thread, ObjectId lock) {
  const auto found = std::find_if(run.events.rbegin(), run.events.rend(), [&](const Event& event) {
    return event.thread == thread && event.object == lock &&
           (event.op == Op::kLock || event.op == Op::kReadLock);
  });
  return found != run.events.rend() ? &*found : nullptr;
}

}  // namespace

std::optional<Finding> find_deadlock(const Catalog& catalog, const AnalyzedRun& failed) {
  if (!failed.failure || failed.failure->cycle.empty()) return std::nullopt;
  const std::vector<Wait>& cycle = failed.failure->cycle;
  Finding finding;
  finding.kind = Kind::kDeadlock;
  finding.methods = {"lock-cycle"};
  finding.dump = failed.dump;

  std::vector<Access> waits;
  std::vector<std::string> clauses;
  for (size_t i = 0; i < cycle.size(); ++i) {
    const Wait& wait = cycle[i];
    const ThreadId holder = cycle[(i + 1) % cycle.size()].thread;
    const LocationId lock = failed.objects[wait.object].location;
    waits.push_back({Op::kLock, wait.thread, wait.site, lock, format::kForever, false, wait.op});
    const Event* taken = last_acquisition(failed, holder, wait.object);
    if (taken != nullptr) finding.accesses.push_back(access_of(failed, *taken));

    std::string awaited = fmt::format("thread {} to end", holder);
    if (wait.op != Op::kJoin) {
      awaited =
          fmt::format("{}, which thread {} {}", catalog.location_name(lock), holder,
                      taken != nullptr ? "took at " + catalog.position(taken->site) : "holds");
    }
    clauses.push_back(fmt::format("thread {} waits at {} for {}", wait.thread,
                                  catalog.position(wait.site), awaited));
  }
  finding.what_went_wrong = as_sentence(fmt::format("{}", fmt::join(clauses, "; ")));

  // In a long cycle the waits matter more, and the sentence has the rest.
  std::sort(finding.accesses.begin(), finding.accesses.end(),
            [](const Access& a, const Access& b) { return a.time < b.time; });
  waits.resize(std::min(waits.size(), Finding::kMostAccesses));
  if (finding.accesses.size() + waits.size() > Finding::kMostAccesses) finding.accesses.clear();
  finding.accesses.insert(finding.accesses.end(), waits.begin(), waits.end());
  return finding;
}

}  // namespace ptmon::localizer
