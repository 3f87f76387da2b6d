#include "lab/record/sharing.h"

#include <tsl/robin_map.h>

#include <algorithm>
#include <tuple>

#include "common/mix_bits.h"
#include "lab/record/lifetimes.h"

namespace ptmon::lab {
namespace {

constexpr uint32_t kSeveral = UINT32_MAX;
constexpr size_t kLastAccesses = 64;

struct CellKey {
  uint32_t lifetime = 0;
  uint32_t size = 0;
  uint64_t address = 0;

  bool operator==(const CellKey&) const = default;
};

struct HashCellKey {
  size_t operator()(const CellKey& bytes) const {
    return MixBits()(bytes.address + (uint64_t{bytes.lifetime} << 20) * 1021 +
                     (uint64_t{bytes.size} << 13) * 8191);
  }
};

struct CellUse {
  CellKey bytes;
  uint32_t thread = 0;  // the only one, or kSeveral
  bool is_shared = false;
};

uint32_t joined(uint32_t known, uint32_t thread) {
  return known == 0 || known == thread ? thread : kSeveral;
}

// The furthest end of the cells swept so far, for each of the two threads that reach furthest.
class SweepFront {
 public:
  [[nodiscard]] bool of_another_passes(uint32_t thread, uint64_t position) const {
    return (thread == thread_ && thread != kSeveral ? second_ : first_) > position;
  }
  void extend(uint32_t thread, uint64_t position) {
    if (thread == thread_) {
      first_ = std::max(first_, position);
    } else if (position > first_) {
      second_ = std::exchange(first_, position);
      thread_ = thread;
    } else {
      second_ = std::max(second_, position);
    }
  }

 private:
  uint64_t first_ = 0;
  uint64_t second_ = 0;
  uint32_t thread_ = 0;
};

class SharingFinder {
 public:
  explicit SharingFinder(const Run& run)
      : run_(run), subject_(run.events.size(), Sharing::kPrivate) {
    for (size_t index = 0; index < run.events.size(); ++index) add(index);
    ids_ = {};
  }

  void count_as_shared(size_t event) {
    if (run_.events[event].is_access() && subject_[event] != Sharing::kPrivate)
      uses_[subject_[event]].thread = kSeveral;
  }

  Sharing finish() && {
    mark_overlaps();
    Sharing sharing;
    std::vector<uint32_t> numbers(uses_.size(), Sharing::kPrivate);
    for (size_t id = 0; id < uses_.size(); ++id) {
      const auto& [bytes, thread, is_shared] = uses_[id];
      if (!is_shared && joined(freed_by_[bytes.lifetime], thread) != kSeveral) continue;
      numbers[id] = static_cast<uint32_t>(sharing.cells.size());
      sharing.cells.push_back({bytes.address, 0, bytes.size, bytes.lifetime});
    }
    for (size_t index = 0; index < subject_.size(); ++index) {
      if (run_.events[index].is_access() && subject_[index] != Sharing::kPrivate)
        subject_[index] = numbers[subject_[index]];
    }
    sharing.subject = std::move(subject_);
    return sharing;
  }

 private:
  uint32_t begin_lifetime(uint64_t address, uint64_t size) {
    freed_by_.push_back(0);
    return lifetimes_.begin(address, size);
  }

  void add(size_t index) {
    const Event& event = run_.events[index];
    if (event.is_access()) {
      if (event.address + event.size <= event.address) return;
      const CellKey bytes{lifetimes_.at(event.address), event.size, event.address};
      const auto [entry, is_new] = ids_.try_emplace(bytes, static_cast<uint32_t>(uses_.size()));
      if (is_new) uses_.push_back({bytes});
      subject_[index] = entry->second;
      uses_[entry->second].thread = joined(uses_[entry->second].thread, event.thread);
    } else if (event.action == Action::kAllocate) {
      subject_[index] = begin_lifetime(event.address, event.size);
    } else if (event.action == Action::kFree) {
      const uint32_t lifetime = subject_[index] = lifetimes_.at(event.address);
      if (lifetime != 0) freed_by_[lifetime] = joined(freed_by_[lifetime], event.thread);
    } else if (event.action == Action::kStart && event.thread - 1 < run_.threads.size()) {
      const ThreadRecord& thread = run_.threads[event.thread - 1];
      if (thread.stack_begin < thread.stack_end)
        begin_lifetime(thread.stack_begin, thread.stack_end - thread.stack_begin);
    }
  }

  // A sweep up the addresses finds the cells that overlap an earlier one of another thread. The
  // sweep down, in mirrored addresses, finds those that overlap a later one.
  void mark_overlaps() {
    std::vector<std::tuple<uint32_t, uint64_t, uint32_t>> order;
    order.reserve(uses_.size());
    for (const CellUse& use : uses_)
      order.emplace_back(use.bytes.lifetime, use.bytes.address, order.size());
    std::ranges::sort(order);
    for (const bool is_mirrored : {false, true}) {
      SweepFront front;
      uint32_t current = 0;
      for (const auto& [lifetime, begin, id] : order) {
        CellUse& use = uses_[id];
        const uint64_t end = begin + use.bytes.size;
        if (std::exchange(current, lifetime) != lifetime) front = {};
        use.is_shared |= front.of_another_passes(use.thread, is_mirrored ? ~end : begin);
        front.extend(use.thread, is_mirrored ? ~begin : end);
      }
      std::ranges::reverse(order);
    }
  }

  const Run& run_;
  Lifetimes lifetimes_;
  std::vector<uint32_t> freed_by_{0};  // by lifetime
  tsl::robin_map<CellKey, uint32_t, HashCellKey> ids_;
  std::vector<CellUse> uses_;
  std::vector<uint32_t> subject_;
};

}  // namespace

Sharing find_sharing(const Run& run, const Proof* proof) {
  SharingFinder finder(run);
  const auto is_proven = [&](const Event& event) {
    return proof != nullptr && std::ranges::any_of(proof->accesses, [&](const auto& access) {
             return access.executed && access.event.time == event.time;
           });
  };
  size_t last_accesses = 0;
  for (size_t index = run.outcome.failed() ? run.events.size() : 0; index-- > 0;) {
    const Event& event = run.events[index];
    if (!event.is_access()) continue;
    if ((event.thread == run.outcome.thread && last_accesses++ < kLastAccesses) || is_proven(event))
      finder.count_as_shared(index);
  }
  return std::move(finder).finish();
}

}  // namespace ptmon::lab
