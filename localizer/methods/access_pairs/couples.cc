#include "localizer/methods/access_pairs/couples.h"

#include <algorithm>
#include <array>
#include <map>
#include <numeric>
#include <set>

namespace ptmon::localizer {
namespace {

constexpr size_t kWindow = 4;

// The two threads of a couple, with the iteration of each where that matters.
using Place = std::array<uint32_t, 4>;

Place place_of(const Event& one, const Event& other, bool with_first, bool with_second) {
  return {one.thread, other.thread, with_first ? one.iteration : 0,
          with_second ? other.iteration : 0};
}

// For each of the two threads, whether both of its accesses were in one iteration.
std::pair<bool, bool> shared_iterations(const FailedRun& failed, const Couple& couple) {
  const AccessPair& first = failed.pairs()[couple.first];
  const AccessPair& second = failed.pairs()[couple.second];
  return {failed.event(first.head).iteration == failed.event(second.tail).iteration,
          failed.event(first.tail).iteration == failed.event(second.head).iteration};
}

// A couple in a loop recurs many times, and has as many instances to search in each passing run.
void drop_repeats(const FailedRun& failed, std::vector<Couple>& couples) {
  std::vector<uint8_t> occurrences(failed.distinct_pairs());
  for (size_t index = 0; index < failed.pairs().size(); ++index) {
    uint8_t& count = occurrences[failed.id_of(index)];
    if (count < 2) ++count;
  }
  std::set<std::tuple<FailedRun::PairId, FailedRun::PairId, std::pair<bool, bool>, Relevance>> seen;
  std::erase_if(couples, [&](const Couple& couple) {
    const FailedRun::PairId first = failed.id_of(couple.first);
    const FailedRun::PairId second = failed.id_of(couple.second);
    return (occurrences[first] > 1 || occurrences[second] > 1) &&
           !seen.emplace(first, second, shared_iterations(failed, couple),
                         failed.relevance(failed.pairs()[couple.second].tail))
                .second;
  });
}

}  // namespace

std::vector<Couple> find_couples(const FailedRun& failed) {
  std::vector<Couple> couples;
  std::map<std::pair<ThreadId, ThreadId>, std::vector<uint32_t>> recent;
  for (uint32_t index = 0; index < failed.pairs().size(); ++index) {
    const AccessPair& pair = failed.pairs()[index];
    if (!pair.exact || failed.relevance(pair.tail) == Relevance::kUnrelated ||
        !failed.could_be_reversed(pair)) {
      continue;
    }
    const Event& tail = failed.event(pair.tail);
    const ThreadId head_thread = failed.event(pair.head).thread;
    std::vector<uint32_t>& window = recent[std::minmax(head_thread, tail.thread)];
    for (const uint32_t earlier : window) {
      const Event& earlier_tail = failed.event(failed.pairs()[earlier].tail);
      if (earlier_tail.thread == head_thread && earlier_tail.object != tail.object) {
        couples.push_back({earlier, index});
      }
    }
    if (window.size() == kWindow) window.erase(window.begin());
    window.push_back(index);
  }
  drop_repeats(failed, couples);
  return couples;
}

PairInstances::PairInstances(const AnalyzedRun& run, std::span<const AccessPair> pairs,
                             std::span<const FailedRun::PairId> ids,
                             const std::vector<bool>& wanted)
    : run_(run), ends_(wanted.size() + 1) {
  const auto is_wanted = [&](FailedRun::PairId id) {
    return id != FailedRun::kAbsent && wanted[id];
  };
  for (const FailedRun::PairId id : ids) {
    if (is_wanted(id)) ++ends_[id + 1];
  }
  std::partial_sum(ends_.begin(), ends_.end(), ends_.begin());
  instances_.resize(ends_.back());
  for (size_t i = 0; i < ids.size(); ++i) {
    if (is_wanted(ids[i])) instances_[ends_[ids[i]]++] = pairs[i];
  }
}

std::span<const AccessPair> PairInstances::of(FailedRun::PairId id) const {
  const uint32_t begin = id == 0 ? 0 : ends_[id - 1];
  return std::span(instances_).subspan(begin, ends_[id] - begin);
}

MatchLevel PairInstances::match(const FailedRun& failed, const Couple& couple) const {
  const auto firsts = of(failed.id_of(couple.first));
  const auto seconds = of(failed.id_of(couple.second));
  if (firsts.empty() || seconds.empty()) return MatchLevel::kNone;

  const auto meet = [&](bool by_first, bool by_second) {
    const auto first_place = [&](const AccessPair& pair) {
      return place_of(run_.events[pair.head], run_.events[pair.tail], by_first, by_second);
    };
    std::vector<Place> places;
    if (firsts.size() > 1) {
      std::transform(firsts.begin(), firsts.end(), std::back_inserter(places), first_place);
      std::sort(places.begin(), places.end());
    }
    return std::ranges::any_of(seconds, [&](const AccessPair& pair) {
      const Place place =
          place_of(run_.events[pair.tail], run_.events[pair.head], by_first, by_second);
      return places.empty() ? place == first_place(firsts[0])
                            : std::binary_search(places.begin(), places.end(), place);
    });
  };
  // Atomic regions rarely span iterations, so what the failed run did in one must be in one here.
  const auto [with_first, with_second] = shared_iterations(failed, couple);
  if (meet(with_first, with_second)) return MatchLevel::kIterations;
  return meet(false, false) ? MatchLevel::kThreads : MatchLevel::kInstructions;
}

}  // namespace ptmon::localizer
