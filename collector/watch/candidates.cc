#include "collector/watch/candidates.h"

#include <algorithm>
#include <bit>

namespace ptmon::collector {

uint64_t Candidates::Entry::priority() const {
  const uint64_t wear = uint64_t{tries} + 1;
  return (uint64_t{score} << 20) / (score == kProvedShared ? wear : wear * wear * wear);
}

void Candidates::offer(uintptr_t address, uint8_t size, Hint hint) {
  const auto length = std::bit_floor(std::clamp<uint8_t>(size, 1, 8));
  address -= address % length;
  Entry* weakest = entries_.data();
  for (Entry& entry : entries_) {
    if (entry.location.address == address) {
      entry.score = std::max<uint32_t>(entry.score, hint);
      return;
    }
    if (entry.priority() < weakest->priority()) weakest = &entry;
  }
  const Entry fresh{{address, length}, hint, 0};
  if (fresh.priority() >= weakest->priority()) *weakest = fresh;
}

void Candidates::offer_sample(uintptr_t address, uint8_t size, uint32_t thread, bool is_global) {
  constexpr uintptr_t kLineBytes = 64;
  const uintptr_t number = address / kLineBytes;
  Line& line = lines_[number % lines_.size()];
  const bool shared = line.number == number && line.thread != thread;
  line = {number, thread};
  const Hint lone_hint = is_global ? kSampledGlobal : kSampled;
  offer(address, size, shared ? kSampledInSharedLine : lone_hint);
}

std::optional<Candidates::Location> Candidates::pick(std::span<const uintptr_t> busy) {
  Entry* best = nullptr;
  for (Entry& entry : entries_) {
    if (entry.score == 0 || (best != nullptr && entry.priority() <= best->priority())) continue;
    if (std::find(busy.begin(), busy.end(), entry.location.address) == busy.end()) best = &entry;
  }
  if (best == nullptr) return std::nullopt;
  best->tries = std::min(best->tries + 1, 1000U);
  best->location.is_shared = best->score == kProvedShared;
  return best->location;
}

void Candidates::mark_shared(uintptr_t address) {
  for (Entry& entry : entries_) {
    if (entry.location.address == address) entry.score = kProvedShared;
  }
}

void Candidates::mark_hot(uintptr_t address) {
  for (Entry& entry : entries_) {
    if (entry.location.address == address && entry.score >= kUnderSharedLock)
      entry.score = kProvedShared;
  }
}

}  // namespace ptmon::collector
