#include "lab/predict/lock_cycles.h"

#include <algorithm>
#include <map>

namespace ptmon::lab {
namespace {

constexpr size_t kLongestCycle = 32;
constexpr size_t kMostCycles = 256;
// The number of paths can grow exponentially.
constexpr size_t kMostPathsTried = 200'000;
constexpr size_t kThreadsOfANesting = 4;

class CycleSearch {
 public:
  CycleSearch(const Trace& trace, const Ordering& ordering) : trace_(trace), ordering_(ordering) {
    collect_nestings();
  }

  std::vector<LockCycle> run() {
    for (size_t length = 2; length <= kLongestCycle && has_longer_paths_; ++length) {
      has_longer_paths_ = false;
      for (const auto& [lock, nestings] : by_held_lock_) {
        for (const Nesting& nesting : nestings) extend(nesting, length);
      }
    }
    return std::move(cycles_);
  }

 private:
  // The first and the last time that each of a few threads nested two locks at two sites.
  void collect_nestings() {
    using Kind = std::tuple<uint64_t, uint64_t, SiteKey, SiteKey>;
    std::map<Kind, std::map<uint32_t, std::pair<Nesting, Nesting>>> kinds;
    for (uint32_t index = 0; index < trace_.size(); ++index) {
      const Event& wanted = trace_[index];
      if (!wanted.acquires() || !is_step(wanted)) continue;
      for (const uint32_t section : trace_.locks().at(index)) {
        const Event& held = trace_[section];
        if (held.address == wanted.address || !is_step(held)) continue;
        auto& threads = kinds[{held.address, wanted.address, held.site, wanted.site}];
        if (threads.size() == kThreadsOfANesting && !threads.contains(wanted.thread)) continue;
        const Nesting nesting{section, index};
        threads.try_emplace(wanted.thread, nesting, nesting).first->second.second = nesting;
      }
    }
    for (const auto& [kind, threads] : kinds) {
      for (const auto& [thread, ends] : threads) {
        by_held_lock_[std::get<0>(kind)].push_back(ends.first);
        if (ends.second.wanted != ends.first.wanted)
          by_held_lock_[std::get<0>(kind)].push_back(ends.second);
      }
    }
  }

  [[nodiscard]] bool can_join_path(const Nesting& next) const {
    return std::ranges::all_of(path_, [&](const Nesting& other) {
      return ordering_.are_concurrent(other.wanted, next.wanted) &&
             !trace_.locks().have_common_lock(other.wanted, next.wanted);
    });
  }

  [[nodiscard]] bool blocks(const Nesting& holder, const Nesting& waiter) const {
    return LockSets::exclude(trace_[holder.held], trace_[waiter.wanted]);
  }

  // NOLINTNEXTLINE(misc-no-recursion): no deeper than kLongestCycle
  void extend(const Nesting& next, size_t length) {
    if (cycles_.size() == kMostCycles || ++paths_tried_ > kMostPathsTried) return;
    // Each cycle is found once, from its earliest nesting.
    if (!path_.empty() &&
        (next.wanted <= path_[0].wanted || !blocks(next, path_.back()) || !can_join_path(next))) {
      return;
    }
    path_.push_back(next);
    if (path_.size() == length) {
      has_longer_paths_ = true;
      if (blocks(path_[0], next)) cycles_.push_back(path_);
    } else if (const auto holders = by_held_lock_.find(trace_[next.wanted].address);
               holders != by_held_lock_.end()) {
      for (const Nesting& holder : holders->second) extend(holder, length);
    }
    path_.pop_back();
  }

  const Trace& trace_;
  const Ordering& ordering_;
  std::map<uint64_t, std::vector<Nesting>> by_held_lock_;
  LockCycle path_;
  std::vector<LockCycle> cycles_;
  size_t paths_tried_ = 0;
  bool has_longer_paths_ = true;
};

}  // namespace

std::vector<LockCycle> find_lock_cycles(const Trace& trace, const Ordering& ordering) {
  return CycleSearch(trace, ordering).run();
}

}  // namespace ptmon::lab
