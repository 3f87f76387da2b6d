#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>

#include "common/format/dump.h"
#include "common/format/hardware.h"

namespace ptmon::collector {

// Addresses that threads may share, ranked by how likely that is. Trying one lowers its rank, so
// that the watchpoints move on; proof that it is shared raises it.
class Candidates {
 public:
  enum Hint : uint32_t {
    kSampled = 2,
    kSampledGlobal = 8,
    kNearSharedLock = 32,
    kUnderSharedLock = 64,
    kSampledInSharedLine = 64,
    kContended = 96,
    kProvedShared = 128,
  };

  struct Location {
    uintptr_t address = 0;
    uint8_t length = 0;
    bool is_shared = false;
  };

  void offer(uintptr_t address, uint8_t size, Hint hint);

  // Also notices cache lines that were sampled in two threads.
  void offer_sample(uintptr_t address, uint8_t size, uint32_t thread, bool is_global);

  // Returns the best address that is not among `busy`, and lowers its rank.
  std::optional<Location> pick(std::span<const uintptr_t> busy);
  void mark_shared(uintptr_t address);
  // For an address whose watch ran out of hits. That rules out a guess, but confirms a good hint.
  void mark_hot(uintptr_t address);

 private:
  struct Entry {
    Location location;
    uint32_t score = 0;
    uint32_t tries = 0;

    [[nodiscard]] uint64_t priority() const;
  };
  struct Line {
    uintptr_t number = 0;
    uint32_t thread = 0;
  };

  std::array<Entry, 256> entries_;
  std::array<Line, 512> lines_;
};

// Candidate selection, which looks for addresses worth watching. For the helper thread.

// Offers the first access that the sampled thread was about to make, outside its stack.
void select_from_sample(const format::Sample& sample, Candidates& candidates);

// Offers the sampled address, with a high rank if another core had just modified its line.
void select_from_pmu_sample(const format::PmuSample& sample, Candidates& candidates);

// Offers what the probed instruction accessed.
void select_from_probe_hit(const format::Hit& hit, Candidates& candidates);

// Samples fall where time is spent, which is mostly on private data. What threads share is often
// beside a lock that they share, or is named by the code that follows its acquisition.
void select_near_locks(Candidates& candidates);

}  // namespace ptmon::collector
