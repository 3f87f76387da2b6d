// Which events of a trace use the same memory.
#pragma once

#include <span>
#include <vector>

#include "lab/model/run.h"

namespace ptmon::lab {

// Locks, conditions and semaphores count as memory, and a free uses its whole block.
bool uses_memory(const Event& event);
// Whether it can matter to another use of that memory which of the two comes first.
bool changes_memory(const Event& event);

// A variable is an address at which some use begins, in one lifetime of that memory. Of two uses
// that overlap, one covers the other's first byte, so they have a variable in common.
class Variables {
 public:
  struct UseAfterFree {
    uint32_t free = kNoEvent;
    uint32_t use = kNoEvent;
  };

  explicit Variables(const Run& run);

  // The variables that several threads use and some thread changes.
  [[nodiscard]] const std::vector<uint32_t>& contested() const { return contested_; }
  // Both return events, in the trace's order.
  [[nodiscard]] std::span<const uint32_t> uses(uint32_t variable) const;
  [[nodiscard]] std::vector<uint32_t> uses_that_overlap(uint32_t event) const;

  [[nodiscard]] bool overlap(uint32_t one, uint32_t other) const;
  [[nodiscard]] bool conflict(uint32_t one, uint32_t other) const;
  [[nodiscard]] bool is_on_heap(uint32_t event) const;

  // The first use of a block that another thread has freed.
  [[nodiscard]] std::optional<UseAfterFree> use_after_free() const { return use_after_free_; }

 private:
  struct VariableKey {
    uint32_t lifetime = 0;
    uint64_t address = 0;
    auto operator<=>(const VariableKey&) const = default;
  };
  struct Block {
    uint32_t size = 0;  // 0 for a stack
    uint32_t freed_by = kNoEvent;
  };
  struct Covered {
    uint32_t first = 0;
    uint32_t end = 0;
  };

  void follow_lifetimes(const Run& run);
  void list_uses();
  [[nodiscard]] VariableKey key_of(uint32_t event) const {
    return {lifetimes_[event], events_[event].address};
  }
  [[nodiscard]] uint64_t end_of(uint32_t event) const;

  std::span<const Event> events_;
  std::vector<uint32_t> lifetimes_;  // by event
  std::vector<Covered> covered_;     // by event
  std::vector<Block> blocks_;        // by lifetime
  std::vector<uint32_t> first_use_;  // by variable, into `uses_`
  std::vector<uint32_t> uses_;
  std::vector<uint32_t> contested_;
  std::optional<UseAfterFree> use_after_free_;
};

}  // namespace ptmon::lab
