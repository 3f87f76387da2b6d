#include "lab/predict/variables.h"

#include <algorithm>
#include <numeric>

#include "common/mix_bits.h"
#include "lab/record/lifetimes.h"

namespace ptmon::lab {
namespace {

// A long copy would otherwise be listed under every word of a buffer.
constexpr uint32_t kMostVariablesOfARange = 64;
// Larger blocks go back to the kernel, which may give their addresses to any mapping.
constexpr uint32_t kLargestKeptBlock = 128 * 1024;
// A program may use all that malloc_usable_size grants.
constexpr uint64_t kMostSlack = 40;

}  // namespace

bool uses_memory(const Event& event) {
  switch (event.action) {
    case Action::kAllocate:
    case Action::kWake:
    case Action::kLeave:
    case Action::kCreate:
    case Action::kStart:
    case Action::kEnd:
    case Action::kJoin:
    case Action::kSleep:
    case Action::kExit: return false;
    default: return true;
  }
}

bool changes_memory(const Event& event) {
  switch (event.action) {
    case Action::kWrite:
    case Action::kUpdate:
    case Action::kFree:
    case Action::kDestroy:
    case Action::kLockFailed:
    case Action::kSignal:
    case Action::kTake: return true;
    default: return false;
  }
}

Variables::Variables(const Run& run)
    : events_(run.events), lifetimes_(events_.size()), covered_(events_.size()), blocks_(1) {
  follow_lifetimes(run);
  list_uses();
  for (uint32_t variable = 0; variable + 1 < first_use_.size(); ++variable) {
    const auto all = uses(variable);
    const auto is_remote = [&](uint32_t use) {
      return events_[use].thread != events_[all[0]].thread;
    };
    const auto changes = [&](uint32_t use) { return changes_memory(events_[use]); };
    if (std::ranges::any_of(all, is_remote) && std::ranges::any_of(all, changes)) {
      contested_.push_back(variable);
    }
  }
}

void Variables::follow_lifetimes(const Run& run) {
  Lifetimes lifetimes;
  const auto begin = [&](uint64_t address, uint64_t size, Block block) {
    blocks_[lifetimes.at(address + size)].freed_by = kNoEvent;
    blocks_[lifetimes.at(address + size + kMostSlack)].freed_by = kNoEvent;
    blocks_.resize(lifetimes.begin(address, size) + 1);
    blocks_.back() = block;
  };
  for (uint32_t index = 0; index < events_.size(); ++index) {
    const Event& event = events_[index];
    if (event.action == Action::kAllocate) {
      const uint32_t size = std::max(event.size, 1U);
      begin(event.address, size, {.size = size});
    }
    if (event.action == Action::kStart) {
      const ThreadRecord& thread = run.threads[event.thread - 1];
      if (thread.stack_end > thread.stack_begin)
        begin(thread.stack_begin, thread.stack_end - thread.stack_begin, {});
    }
    if (!uses_memory(event)) continue;
    Block& block = blocks_[lifetimes_[index] = lifetimes.at(event.address)];
    if (block.freed_by != kNoEvent && events_[block.freed_by].thread != event.thread &&
        !use_after_free_) {
      use_after_free_ = {.free = block.freed_by, .use = index};
    }
    if (event.action == Action::kFree && block.size > 0 && block.size < kLargestKeptBlock)
      block.freed_by = index;
  }
}

void Variables::list_uses() {
  // Most events use a variable that was used a moment ago, and so need not sort or search for it.
  constexpr size_t kRecentKeys = 4096;
  std::vector<uint32_t> recent(kRecentKeys, kNoEvent);
  std::vector<uint32_t> same_as(events_.size(), kNoEvent);
  std::vector<VariableKey> keys;
  for (uint32_t index = 0; index < events_.size(); ++index) {
    if (!uses_memory(events_[index])) continue;
    uint32_t& earlier = recent[MixBits()(events_[index].address) % kRecentKeys];
    if (earlier != kNoEvent && key_of(earlier) == key_of(index)) {
      same_as[index] = earlier;
    } else {
      keys.push_back(key_of(index));
    }
    earlier = index;
  }
  std::ranges::sort(keys);
  keys.erase(std::unique(keys.begin(), keys.end()), keys.end());

  first_use_.assign(keys.size() + 1, 0);
  for (uint32_t index = 0; index < events_.size(); ++index) {
    const Event& event = events_[index];
    if (!uses_memory(event)) continue;
    const VariableKey end{lifetimes_[index], end_of(index)};
    auto& [first, last] = covered_[index];
    first = last =
        same_as[index] != kNoEvent
            ? covered_[same_as[index]].first
            : static_cast<uint32_t>(std::ranges::lower_bound(keys, key_of(index)) - keys.begin());
    while (last < keys.size() && keys[last] < end &&
           (event.action == Action::kFree || last - first < kMostVariablesOfARange)) {
      ++first_use_[++last];
    }
  }
  std::partial_sum(first_use_.begin(), first_use_.end(), first_use_.begin());

  uses_.resize(first_use_.back());
  std::vector<uint32_t> next = first_use_;
  for (uint32_t index = 0; index < events_.size(); ++index) {
    for (uint32_t variable = covered_[index].first; variable < covered_[index].end; ++variable)
      uses_[next[variable]++] = index;
  }
}

uint64_t Variables::end_of(uint32_t event) const {
  const Event& use = events_[event];
  const uint32_t size = use.action == Action::kFree ? blocks_[lifetimes_[event]].size : use.size;
  // A wild pointer may lie at the very end of the address space.
  return use.address + std::min<uint64_t>(std::max(size, 1U), UINT64_MAX - use.address);
}

std::span<const uint32_t> Variables::uses(uint32_t variable) const {
  return {uses_.data() + first_use_[variable], first_use_[variable + 1] - first_use_[variable]};
}

std::vector<uint32_t> Variables::uses_that_overlap(uint32_t event) const {
  const auto [first, end] = covered_[event];
  std::vector<uint32_t> found(uses_.begin() + first_use_[first], uses_.begin() + first_use_[end]);
  if (end - first > 1) {
    std::ranges::sort(found);
    found.erase(std::unique(found.begin(), found.end()), found.end());
  }
  return found;
}

bool Variables::overlap(uint32_t one, uint32_t other) const {
  return std::max(covered_[one].first, covered_[other].first) <
         std::min(covered_[one].end, covered_[other].end);
}

bool Variables::conflict(uint32_t one, uint32_t other) const {
  return events_[one].thread != events_[other].thread && overlap(one, other) &&
         (changes_memory(events_[one]) || changes_memory(events_[other]));
}

bool Variables::is_on_heap(uint32_t event) const { return blocks_[lifetimes_[event]].size > 0; }

}  // namespace ptmon::lab
