#include "decoder/dump/stack_index.h"

#include <algorithm>

namespace ptmon::decoder {

StackIndex::StackIndex(const Dump& dump) {
  for (const auto& [number, thread] : dump.threads) entries_.push_back({&thread.head, 0});
  std::ranges::sort(entries_, {}, [](const Entry& entry) { return entry.thread->stack_begin; });
  uint64_t highest = 0;
  for (Entry& entry : entries_)
    entry.highest_end = highest = std::max(highest, entry.thread->stack_anchor);
}

std::vector<const format::Thread*> StackIndex::owners_of(uint64_t address) const {
  std::vector<const format::Thread*> owners;
  auto above = std::ranges::partition_point(
      entries_, [&](const Entry& entry) { return entry.thread->stack_begin <= address; });
  for (; above != entries_.begin() && std::prev(above)->highest_end > address; --above) {
    const format::Thread* thread = std::prev(above)->thread;
    if (address < thread->stack_anchor) owners.push_back(thread);
  }
  std::ranges::sort(owners, {}, &format::Thread::number);
  return owners;
}

}  // namespace ptmon::decoder
