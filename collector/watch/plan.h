// The watch plan inside the host: reads it, and turns its names into this run's addresses.
#pragma once

#include <array>
#include <atomic>
#include <cerrno>
#include <cstdint>

#include "common/format/plan.h"
#include "common/format/record_writer.h"

namespace ptmon::collector {

class Plan {
 public:
  // At start-up, so that allocations are counted from the first.
  void load();
  // For the helper. It reads the file again if that has changed, and returns whether it has.
  bool reload();
  void announce_problem() const;
  void reset_after_fork();

  // For the probes. The contents are empty unless they have sites to arm.
  [[nodiscard]] bool has_sites() const { return has_sites_; }
  [[nodiscard]] format::Bytes contents() const { return {buffer_, has_sites_ ? file_size_ : 0}; }
  [[nodiscard]] const format::BuildId& executable() const { return executable_; }
  [[nodiscard]] uint32_t version() const { return version_; }

  // The rest is about the targets for watchpoints.
  [[nodiscard]] bool is_active() const { return size_ > 0; }
  [[nodiscard]] bool watches_heap() const { return watches_heap_.load(std::memory_order_relaxed); }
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

  // What tells one file from the next.
  struct FileStamp {
    int error = ENOENT;
    uint64_t inode = 0;
    uint64_t changed_at = 0;
    uint64_t size = 0;
    bool operator==(const FileStamp&) const = default;
  };

  bool read_if_changed(bool is_at_start);
  std::span<Entry> entries() { return std::span(entries_).first(size_); }
  void parse(format::Bytes file, bool is_at_start);
  void find_modules();
  [[nodiscard]] static bool may_move_on(const Entry& entry);

  std::array<Entry, format::kWatchSlots> entries_;
  std::atomic<size_t> size_ = 0;
  std::atomic<bool> watches_heap_ = false;
  std::atomic<bool> has_sites_ = false;
  bool has_problem_ = false;
  std::byte* buffer_ = nullptr;
  size_t file_size_ = 0;
  FileStamp stamp_;
  format::BuildId executable_;
  uint32_t version_ = 0;
  uint64_t next_module_search_ = 0;
};

inline constinit Plan plan{};

}  // namespace ptmon::collector
