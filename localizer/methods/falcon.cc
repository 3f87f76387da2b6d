#include "localizer/methods/methods.h"

#include <algorithm>
#include <map>
#include <utility>

#include "localizer/evidence/accesses.h"
#include "localizer/evidence/pairs.h"

namespace ptmon::localizer {
namespace {

constexpr size_t kWindowSize = 5;
constexpr size_t kMostCandidates = 20;

using Window = std::vector<const Event*>;
using Triple = std::array<const Event*, 3>;  // a conflicting pair has no third

bool is_unserializable(const Event& first, const Event& remote, const Event& second) {
  return writes(remote.op) || (writes(first.op) && writes(second.op));
}

// The patterns that begin with the window's oldest access.
template <typename Emit>
void scan(const Window& window, const Emit& emit) {
  const Event& oldest = *window[0];
  const auto is_own = [&](const Event* event) { return event->thread == oldest.thread; };
  const auto again = std::find_if(window.begin() + 1, window.end(), is_own);
  bool has_triple = false;
  for (auto remote = window.begin() + 1; again != window.end() && remote != again; ++remote) {
    if (!is_unserializable(oldest, **remote, **again)) continue;
    emit({&oldest, *remote, *again});
    has_triple = true;
  }
  if (!has_triple && window.size() > 1 && (writes(oldest.op) || writes(window[1]->op)))
    emit({&oldest, window[1], nullptr});
}

template <typename Emit>
void collect_patterns(const AnalyzedRun& run, const Emit& emit) {
  std::vector<Window> windows(run.objects.size());
  const auto slide = [&](Window& window) {
    scan(window, emit);
    window.erase(window.begin());
  };
  for (const Event& event : run.events) {
    if (!is_access(run, event)) continue;
    Window& window = windows[event.object];
    // A thread's stretch takes one slot: its last access, unless that would hide a write.
    if (!window.empty() && window.back()->thread == event.thread) {
      if (writes(event.op) || !writes(window.back()->op)) window.back() = &event;
      continue;
    }
    if (window.size() == kWindowSize) slide(window);
    window.push_back(&event);
  }
  for (Window& window : windows) {
    while (!window.empty()) slide(window);
  }
}

struct Tally {
  const AnalyzedRun* shown_in = nullptr;
  Triple example{};
  Support support = {};
  const AnalyzedRun* last_counted = nullptr;

  [[nodiscard]] double suspiciousness() const {
    return static_cast<double>(support.failing) /
           static_cast<double>(support.of_failing + support.passing);
  }
};

std::vector<Tally> count_patterns(const Dataset& dataset) {
  std::map<std::array<AccessKey, 3>, Tally> tallies;
  const Support none{0, dataset.failing.size(), 0, dataset.passing.size()};
  for (const bool fails : {true, false}) {
    for (const AnalyzedRun* run : fails ? dataset.failing : dataset.passing) {
      collect_patterns(*run, [&](const Triple& events) {
        const std::array key{key_of(*events[0]), key_of(*events[1]),
                             events[2] != nullptr ? key_of(*events[2]) : 0};
        const auto found =
            fails ? tallies.try_emplace(key, Tally{run, events, none}).first : tallies.find(key);
        if (found != tallies.end() && std::exchange(found->second.last_counted, run) != run)
          ++(fails ? found->second.support.failing : found->second.support.passing);
      });
    }
  }
  std::vector<Tally> all;
  all.reserve(tallies.size());
  for (const auto& [key, tally] : tallies) all.push_back(tally);
  return all;
}

Finding finding_of(const Tally& tally) {
  Interleaving shown;
  for (const Event* event : tally.example) {
    if (event != nullptr) shown.accesses.push_back(access_of(*tally.shown_in, *event));
  }
  Finding finding = propose(Method::kFalcon, tally.shown_in->dump, std::move(shown));
  finding.passing.witnesses = tally.support.of_passing - tally.support.passing;
  finding.statistics.support = tally.support;
  finding.statistics.score = tally.suspiciousness();
  return finding;
}

}  // namespace

std::vector<Finding> find_by_falcon(const Dataset& dataset) {
  if (dataset.passing.empty()) return {};
  std::vector<Tally> tallies = count_patterns(dataset);
  std::ranges::stable_sort(tallies, [](const Tally& a, const Tally& b) {
    return a.suspiciousness() > b.suspiciousness();
  });
  tallies.resize(std::min(tallies.size(), kMostCandidates));
  std::vector<Finding> findings;
  findings.reserve(tallies.size());
  const auto relevance = relevance_of_locations(*dataset.failing[0]);
  for (const Tally& tally : tallies) {
    Finding& finding = findings.emplace_back(finding_of(tally));
    finding.relevance = relevance_of(relevance, finding.accesses[0].location);
  }
  return findings;
}

}  // namespace ptmon::localizer
