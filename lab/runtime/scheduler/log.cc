#include "lab/runtime/scheduler/log.h"

namespace ptmon::lab::runtime {
namespace {

// Counts by thread and site, in an open-addressed table that starts small: a run may be too short
// to pay for touching many pages.
class Ordinals {
 public:
  uint32_t next(uint32_t thread, SiteKey site) {
    if (2 * used_ >= capacity_ && !grow()) return 0;
    Counter& entry = find(thread, site);
    if (entry.thread == 0) {
      entry = {site, thread, 0};
      ++used_;
    }
    return entry.count++;
  }

 private:
  struct Counter {
    SiteKey site;
    uint32_t thread;
    uint32_t count;
  };

  Counter& find(uint32_t thread, SiteKey site) {
    for (uint64_t place = scrambled(site ^ uint64_t{thread} << 32);; ++place) {
      Counter& entry = entries_[place & (capacity_ - 1)];
      if (entry.thread == 0 || (entry.thread == thread && entry.site == site)) return entry;
    }
  }

  bool grow() {
    const size_t larger = capacity_ == 0 ? 1024 : 4 * capacity_;
    auto* fresh = reinterpret_cast<Counter*>(os::map_pages(larger * sizeof(Counter)));
    if (fresh == nullptr) return false;
    const std::span old(std::exchange(entries_, fresh), std::exchange(capacity_, larger));
    for (const Counter& entry : old) {
      if (entry.thread != 0) find(entry.thread, entry.site) = entry;
    }
    if (!old.empty()) os::sys(SYS_munmap, old.data(), old.size_bytes());
    return true;
  }

  Counter* entries_ = nullptr;
  size_t capacity_ = 0;
  size_t used_ = 0;
};

constinit Ordinals ordinals;
constinit Event* last_store = nullptr;

}  // namespace

uint32_t next_ordinal(const Thread& self, SiteKey site) { return ordinals.next(self.number, site); }

uint32_t append(const Event& event) {
  RunProgress& progress = arena()->progress;
  const uint64_t index = progress.events.load(std::memory_order_relaxed);
  if (index >= Arena::kMostEvents) {
    ++progress.events_lost;
    return kNoEvent;
  }
  arena()->events[index] = event;
  progress.events.store(index + 1, std::memory_order_release);
  if (event.action == Action::kWrite && !event.has(Event::kIsRange))
    last_store = &arena()->events[index];
  return static_cast<uint32_t>(index);
}

void fetch_stored_value() {
  Event* store = std::exchange(last_store, nullptr);
  if (store != nullptr && peek(store->address, std::min(store->size, 8U), store->value))
    store->flags |= Event::kHasValue;
}

void take_sample(const Thread& self, const StepKey& step, const format::Registers& registers) {
  SampleSlot* sample = arena()->samples.add();
  if (sample == nullptr) return;
  sample->step = step;
  sample->thread = self.number;
  sample->registers = registers;
  sample->stack.count = 0;
  uint64_t word = 0;
  for (uint64_t address = registers.sp(); peek(address, sizeof word, word);
       address += sizeof word) {
    uint64_t* copy = sample->stack.add();
    if (copy == nullptr) break;
    *copy = word;
  }
}

}  // namespace ptmon::lab::runtime
