// The watch plan inside the host: reads it, and turns its names into this run's addresses.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>

#include "common/format/plan.h"
#include "common/format/record_writer.h"

namespace ptmon::collector {

class Plan {
 public:
  // At start-up, so that allocations are counted from the first.
  void load();
  void announce_problem() const;
  void reset_after_fork();

  [[nodiscard]] bool is_active() const { return size_ > 0; }
  [[nodiscard]] bool watches_heap() const { return watches_heap_; }
  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] const format::Target& target(size_t index) const { return entries_[index].target; }

  // From the heap hooks. A planned block is armed before its allocation returns.
  void on_allocation(uintptr_t site, size_t size, uintptr_t block);
  void on_free(uintptr_t block);

  // For the helper: finds modules that were loaded since, and the owners of planned stacks.
  void refresh();

  // Where the target is now, or 0.
  [[nodiscard]] uintptr_t address(size_t index) const { return entries_[index].address; }

 private:
  struct Entry {
    format::Target target;
    std::atomic<uintptr_t> anchor = 0;  // the module's bias plus the target's offset
    std::atomic<uintptr_t> address = 0;
    std::atomic<uint64_t> allocations = 0;
    std::atomic<uintptr_t> block = 0;
    std::atomic<uint64_t> freed_at = 0;
  };

  std::span<Entry> entries() { return std::span(entries_).first(size_); }
  void parse(format::Bytes file);
  void find_modules();
  [[nodiscard]] static bool may_move_on(const Entry& entry);

  std::array<Entry, format::kWatchSlots> entries_;
  size_t size_ = 0;
  bool watches_heap_ = false;
  bool has_problem_ = false;
  uint64_t next_module_search_ = 0;
};

inline constinit Plan plan;

}  // namespace ptmon::collector
