#include "collector/dump/pointed_pages.h"

#include <algorithm>
#include <cstring>
#include <utility>

#include "collector/host/self_memory.h"
#include "common/format/dump.h"

namespace ptmon::collector {
namespace {

constexpr uintptr_t kLowestPointer = 0x10000;
constexpr uintptr_t kHighestPointer = uintptr_t{1} << 47;

// An object's size is not known, so it is taken to be this.
constexpr uintptr_t kObjectBytes = 256;

// How many pages may have been written when each priority has had its first turn.
constexpr std::array<std::pair<Priority, size_t>, 4> kFirstTurns{
    {{Priority::kFailure, 176},
     {Priority::kRegisters, 216},
     {Priority::kStacks, 232},
     {Priority::kData, PointedPages::kMostPages}}};

uintptr_t page_of(uintptr_t address) { return address - address % os::kPageSize; }

// Whether the priority's queue holds the addresses of objects. The other queues hold pages.
bool follows_objects(Priority priority) { return priority <= Priority::kRegisters; }

uintptr_t key_of(uintptr_t address, Priority priority) {
  return address | static_cast<uintptr_t>(priority);
}

}  // namespace

void PointedPages::start() {
  ignored_.clear();
  captured_.clear();
  for (Queue& queue : queues_) {
    queue.size = queue.taken = 0;
    queue.has_overflowed = false;
  }
  if (std::exchange(has_marks_, false)) marks_.fill(0);
  pages_written_ = 0;
}

// The slot that holds the key, or else the empty one where it belongs.
size_t PointedPages::slot_of(uintptr_t key) const {
  size_t index = (key * 0x9e3779b97f4a7c15 >> 40) % marks_.size();
  while (marks_[index] != 0 && marks_[index] != key) index = (index + 1) % marks_.size();
  return index;
}

void PointedPages::mark(uintptr_t address, Priority priority) {
  has_marks_ = true;
  const uintptr_t key = key_of(address, priority);
  marks_[slot_of(key)] = key;
}

void PointedPages::push(uintptr_t address, Priority priority) {
  Queue& queue = queues_[static_cast<size_t>(priority)];
  if (queue.has_overflowed || marks_[slot_of(key_of(address, priority))] != 0 ||
      ignored_.holds(address, 1) ||
      (!follows_objects(priority) && captured_.holds(address, os::kPageSize))) {
    return;
  }
  queue.has_overflowed = queue.size == queue.addresses.size();
  if (queue.has_overflowed) return;
  mark(address, priority);
  queue.addresses[queue.size++] = address;
}

void PointedPages::add(uintptr_t value, Priority priority) {
  if (value < kLowestPointer || value >= kHighestPointer || priority == Priority::kNone) return;
  if (follows_objects(priority)) return push(value - value % sizeof value, priority);
  push(page_of(value), priority);
  push(page_of(value + kObjectBytes - 1), priority);
}

void PointedPages::add_words(uintptr_t address, format::Bytes bytes, Priority priority) {
  if (priority == Priority::kNone) return;
  for (size_t offset = -address % sizeof address; offset + sizeof address <= bytes.size();
       offset += sizeof address) {
    uintptr_t word = 0;
    std::memcpy(&word, &bytes[offset], sizeof word);
    add(word, priority);
  }
}

bool PointedPages::capture(format::RecordWriter& writer, uintptr_t page, size_t most_pages) {
  const bool was_tried = marks_[slot_of(key_of(page, Priority::kNone))] != 0;
  if (was_tried || ignored_.holds(page, os::kPageSize) || captured_.holds(page, os::kPageSize))
    return true;
  const bool is_readable = read_memory(page, buffer_) == buffer_.size();
  if (is_readable && pages_written_ >= most_pages) return false;
  mark(page, Priority::kNone);
  if (!is_readable) return true;
  writer.write(format::Memory{page}, buffer_);
  ++pages_written_;
  add_words(page, buffer_, Priority::kNeighbours);
  return true;
}

bool PointedPages::drain(format::RecordWriter& writer, Priority priority, size_t most_pages) {
  for (Queue& queue = queues_[static_cast<size_t>(priority)]; queue.taken < queue.size;
       ++queue.taken) {
    const uintptr_t address = queue.addresses[queue.taken];
    // It may have been queued before its module was known.
    if (ignored_.holds(address, 1)) continue;
    if (!capture(writer, page_of(address), most_pages)) return false;
    if (!follows_objects(priority)) continue;
    if (!capture(writer, page_of(address + kObjectBytes - 1), most_pages)) return false;
    const std::span object = std::span(buffer_).first(kObjectBytes);
    add_words(address, object.first(read_memory(address, object)), priority);
  }
  return true;
}

void PointedPages::write(format::RecordWriter& writer) {
  for (const auto& [priority, most_pages] : kFirstTurns) drain(writer, priority, most_pages);
  for (size_t index = 0; index < kPriorities; ++index) {
    const auto priority = static_cast<Priority>(index);
    if (drain(writer, priority, kMostPages)) continue;
    const auto kind = priority == Priority::kFailure ? format::LimitKind::kFailurePages
                                                     : format::LimitKind::kPointedPages;
    return writer.write(format::Limit{.kind = kind, .kept = pages_written_});
  }
  format::Limit limit{.kind = format::LimitKind::kPointers};
  for (const Queue& queue : queues_) limit.kept += queue.size;
  const auto has_overflowed = [](const Queue& queue) { return queue.has_overflowed; };
  if (std::any_of(queues_.begin(), queues_.end(), has_overflowed)) writer.write(limit);
}

}  // namespace ptmon::collector
