// Records one access. It runs on the host's threads, between any two of their instructions, so it
// uses only the general registers, calls nothing outside this file, and never waits. It reads none
// of the host's memory but the thread's own stack.
//
// Threads share the tables without locks, because a lock would keep the very races from happening
// that a plan is meant to catch. Every word is read once, and a check shows a torn entry.

#include "collector/probes/recorder.h"

#include <bit>

#include "collector/state/probe_log.h"
#include "collector/state/thread_table.h"

namespace ptmon::collector {
namespace {

using format::Accessor;
using format::ProbedOp;
using format::ProbeRecord;
using format::WriterEntry;

constexpr auto kRelaxed = std::memory_order_relaxed;
constexpr uint64_t kGoldenRatio = 0x9e3779b97f4a7c15;

[[gnu::tls_model("initial-exec")]] constinit thread_local ProbeArguments arguments;

template <unsigned Bits>
size_t hash_of(uint64_t key) {
  return key * kGoldenRatio >> (64 - Bits);
}

// Word by word, since the compiler may not call memcpy, nor read a shared word twice.
template <typename T>
[[gnu::always_inline]] inline void copy_words(const void* from, void* to) {
  using Word [[gnu::may_alias]] = uint64_t;
#pragma GCC unroll 16
  for (size_t i = 0; i < sizeof(T) / sizeof(Word); ++i)
    static_cast<volatile Word*>(to)[i] = static_cast<const volatile Word*>(from)[i];
}

void add_to(std::atomic<uint64_t>& own_count, uint64_t amount) {
  own_count.store(own_count.load(kRelaxed) + amount, kRelaxed);
}

template <typename Item, size_t Size>
Item* take_from(std::array<Item, Size>& items, std::atomic<size_t>& used, ProbeLog& log) {
  if (const size_t index = used.load(kRelaxed) < Size ? used++ : Size; index < Size)
    return &items[index];
  if (!log.is_short_of_room.load(kRelaxed)) log.is_short_of_room = true;
  return nullptr;
}

[[gnu::cold]] ProbedThread* adopt(ThreadSlot& self, ProbeLog& log) {
  ProbedThread* own = self.probes;
  if (own == nullptr || own->log != &log) own = take_from(log.threads, log.thread_count, log);
  if (own == nullptr) return nullptr;
  for (Trail* trail : own->trails) {
    if (trail != nullptr) trail->count = trail->timestamps = trail->stride = 0;
  }
  own->held.reset();
  own->log = &log;
  own->number = self.number;
  return self.probes = own;
}

class Recorder {
 public:
  Recorder(ProbeLog& log, ThreadSlot& self, ProbedThread& own, uintptr_t stack_pointer,
           uintptr_t frame_pointer)
      : log_(log), self_(self), own_(own), stack_(stack_pointer), frame_(frame_pointer) {}

  [[gnu::always_inline]] void record(const ProbedSite& site, uintptr_t address) {
    own_.held.catch_up(self_.ring);
    Trail*& trail = own_.trails[site.head.variable % own_.trails.size()];
    if (trail == nullptr) [[unlikely]]
      trail = take_from(log_.pool, log_.pool_used, log_);
    // A thread without a trail has nowhere to put the entry that it finds.
    if (trail == nullptr) return;
    const uint64_t count = trail->count.load(kRelaxed);
    ProbeRecord& record = trail->records[count % Trail::kCapacity];

    // The entry is read first, so that as few writes as possible come between it and the access.
    const uint64_t tag = address << 16 >> 16 | log_.generation.load(kRelaxed);
    auto& entry = *reinterpret_cast<WriterEntry*>(&log_.writers[ProbeLog::entry_for(address)]);
    copy_words<WriterEntry>(&entry, &record.found);
    record.tag = tag;
    record.epoch = site.head.op == ProbedOp::kFree ? ++log_.epoch : log_.epoch.load(kRelaxed);
    record.calls = static_cast<uint32_t>(self_.ring.count());
    record.syncs = own_.held.syncs();
    describe(site, address, record);

    const bool is_known = record.found.describes(tag);
    if (site.head.op != ProbedOp::kRead) replace_writer(entry, record, is_known);
    ProbeRecord& previous = trail->records[(count - 1) % Trail::kCapacity];
    const bool repeats = count > 0 && is_repeat(previous, record);
    if (is_known && record.found.writer.thread != record.access.thread && !repeats)
      count_pair(entry, record, count > 0 && has_overlapped(site, *trail, previous, record));
    record.ticks = ++trail->since_timestamp >= trail->stride ? timestamp(*trail) : 0;
    trail->last_site = site.head.address;
    trail->last_stack_pointer = stack_;
    // A loop that polls keeps only its first read and its latest, or it would flush the trail.
    if (std::exchange(trail->is_repeating, repeats) && repeats) {
      copy_words<Accessor>(&record.access, &previous.access);
      previous.ticks = record.ticks;
      previous.calls = record.calls;
      previous.syncs = record.syncs;
      previous.section = record.section;
      previous.epoch = record.epoch;
    } else {
      trail->count.store(count + 1, std::memory_order_release);
    }
  }

 private:
  static constexpr unsigned kMostTries = 8;

  [[gnu::always_inline]] void describe(const ProbedSite& site, uintptr_t address,
                                       ProbeRecord& record) {
    const auto locks = own_.held.locks();
    const HeldLocks::Lock* innermost = locks.empty() ? nullptr : &locks.back();
    Accessor& access = record.access;
    access.flags = site.flags;
    access.value = access.has(Accessor::kHasValue) ? value_of(site) : 0;
    access.lock = innermost != nullptr ? innermost->address : 0;
    access.lock_digest = 0;
    for (const HeldLocks::Lock& lock : locks) {
      if (!lock.is_shared || site.head.op == ProbedOp::kRead)
        access.lock_digest |= 1U << hash_of<5>(lock.address);
    }
    access.locks = static_cast<uint8_t>(locks.size());
    if (innermost != nullptr && innermost->is_shared) access.flags |= Accessor::kIsShared;
    if (own_.held.is_fresh(address)) access.flags |= Accessor::kIsFresh;
    access.sequence = ++own_.sequence;
    access.thread = static_cast<uint16_t>(own_.number);
    access.context = context_of(site, innermost != nullptr ? innermost->site : 0);
    access.check = access.check_for(record.tag);
    record.section = innermost != nullptr ? innermost->taken_at : 0;
  }

  static bool is_repeat(const ProbeRecord& previous, const ProbeRecord& record) {
    return record.access.has(Accessor::kReads) && previous.tag == record.tag &&
           previous.access.context == record.access.context &&
           previous.access.value == record.access.value &&
           previous.found.writer.is(record.found.writer);
  }

  // The patcher has made sure that the value lies within one word.
  static uint64_t value_of(const ProbedSite& site) {
    const auto skip = static_cast<unsigned>(site.displacement);
    const unsigned unused_bits = 64 - 8U * site.head.size;
    return arguments.value[skip / 8 % 2] >> skip % 8 * 8 << unused_bits >> unused_bits;
  }

  [[gnu::always_inline]] uint16_t context_of(const ProbedSite& site, uintptr_t lock_site) {
    constexpr unsigned kMostForASite = 24;
    // On a coroutine's stack nothing is known to be readable, and the depth means nothing.
    const bool is_on_stack = self_.is_on_stack(stack_);
    const uintptr_t slot = (site.is_frame_in_rbp ? frame_ : stack_) +
                           static_cast<uintptr_t>(site.frame_offset) - sizeof(uintptr_t);
    const bool has_caller = is_on_stack && slot >= stack_ && slot < self_.stack_anchor;
    const uintptr_t caller = has_caller ? *reinterpret_cast<const uintptr_t*>(slot) : 0;
    const uint64_t depth = is_on_stack ? self_.stack_anchor - stack_ : 0;
    const uint64_t key =
        (((caller * kGoldenRatio + lock_site) * kGoldenRatio + depth) * kGoldenRatio) << 13 |
        uint64_t{site.head.id} << 1 | 1;
    size_t index = hash_of<ProbeLog::kContextBits>(key);
    for (unsigned tries = 0; tries < kMostTries;
         ++tries, index = (index + 1) % log_.contexts.size()) {
      uint64_t known = log_.context_keys[index].load(kRelaxed);
      if (known == 0) [[unlikely]] {
        if (log_.contexts_of_site[site.head.id].load(kRelaxed) >= kMostForASite) break;
        if (log_.context_keys[index].compare_exchange_strong(known, key)) {
          keep_stack(index, site, lock_site, depth);
          known = key;
        }
      }
      if (known == key) return static_cast<uint16_t>(format::ProbeContext::kFirstContext + index);
    }
    return site.head.id;
  }

  // The kernel reads the mask before it refuses the operation, so the error tells.
  static bool is_readable(uintptr_t address) {
    return !has_seccomp_filter.load(kRelaxed) &&
           os::enter_kernel(SYS_rt_sigprocmask,
                            {-1, static_cast<long>(address), 0, sizeof(uint64_t)}) == -EINVAL;
  }

  [[gnu::cold, gnu::noinline]] void keep_stack(size_t index, const ProbedSite& site,
                                               uintptr_t lock_site, uint64_t depth) {
    ++log_.contexts_of_site[site.head.id];
    ProbeLog::Context& context = log_.contexts[index];
    context.head = {stack_, frame_, lock_site,
                    static_cast<uint16_t>(format::ProbeContext::kFirstContext + index),
                    site.head.id};
    // Even a thread's own stack may hold a coroutine's, with a guard page above it.
    const uint64_t in_page = os::kPageSize - stack_ % os::kPageSize;
    const bool goes_on =
        depth > in_page && in_page < sizeof context.stack && is_readable(stack_ + in_page);
    const size_t words =
        std::min(goes_on ? depth : in_page, sizeof context.stack) / sizeof(uint64_t);
    for (size_t i = 0; i < words; ++i)
      context.stack[i] = reinterpret_cast<const volatile uint64_t*>(stack_)[i];
    context.stack_size.store(static_cast<uint32_t>(words * sizeof(uint64_t)),
                             std::memory_order_release);
  }

  [[gnu::always_inline]] static void replace_writer(WriterEntry& entry, const ProbeRecord& record,
                                                    bool is_known) {
    const Accessor& old = record.found.writer;
    // A torn entry of this address keeps what it says of frees and conflicts.
    if (record.found.tag != record.tag) {
      entry.freer = {};
      entry.tag = record.tag;
    }
    // What the block's earlier owners did is nothing to the object that lies there now.
    if (record.found.tag != record.tag || (is_known && old.has(Accessor::kFrees))) {
      entry.conflict = WriterEntry::kNone;
      entry.has_overlapped = 0;
    }
    entry.previous =
        is_known ? WriterEntry::Mention{old.thread, old.context} : WriterEntry::Mention{};
    entry.previous_value = static_cast<uint16_t>(old.value);
    entry.previous_flags = old.flags;
    if (record.access.has(Accessor::kFrees)) {
      entry.freer = {record.access.thread, record.access.context};
      entry.free_epoch = record.epoch;
    }
    copy_words<Accessor>(&record.access, &entry.writer);
  }

  // Whether the entry's writer was provably at work while this thread was. That two accesses have
  // no common lock does not show it, since a queue may have handed the object over between them.
  [[gnu::always_inline]] bool has_overlapped(const ProbedSite& site, const Trail& trail,
                                             const ProbeRecord& previous,
                                             const ProbeRecord& record) const {
    constexpr uintptr_t kLongestUpdate = 48;
    const Accessor& own = record.access;
    const WriterEntry& found = record.found;
    // Two counting instructions have started from one value, so one of them is lost.
    if (own.has(Accessor::kCounts) && own.has(Accessor::kHasValue) &&
        found.writer.has(Accessor::kHasValue)) {
      const bool replaced_same =
          !found.writer.has(Accessor::kUpdates) && own.value != found.writer.value &&
          found.previous.context != WriterEntry::kNone &&
          (found.previous_flags & (Accessor::kHasValue | Accessor::kUpdates)) ==
              Accessor::kHasValue &&
          found.previous_value == static_cast<uint16_t>(own.value);
      if (replaced_same || (found.writer.has(Accessor::kCounts) && found.writer.value == own.value))
        return true;
    }
    // Or the write has come since this thread's last access, which no call divides from this one.
    if (previous.tag != record.tag || previous.syncs != record.syncs ||
        (previous.found.tag == record.tag && previous.found.writer.is(found.writer)))
      return false;
    const bool completes_update = site.head.op == ProbedOp::kWrite &&
                                  site.head.address - trail.last_site - 1 < kLongestUpdate &&
                                  trail.last_stack_pointer == stack_;
    return own.locks > 0 || found.writer.locks > 0 || completes_update;
  }

  [[gnu::always_inline]] void count_pair(WriterEntry& entry, const ProbeRecord& record,
                                         bool overlaps) {
    const Accessor& first = record.found.writer;
    const Accessor& second = record.access;
    ProbeLog::Pair* pair = pair_of(first.context, second.context);
    if (pair == nullptr) return;
    // A plain load may be an atomic one, so it races only with a write that is not atomic.
    const bool are_atomic = first.has(Accessor::kIsAtomic) &&
                            (second.has(Accessor::kIsAtomic) || second.has(Accessor::kReads));
    const bool is_new_object =
        first.has(Accessor::kFrees) ||
        (!overlaps && (first.has(Accessor::kIsFresh) || second.has(Accessor::kIsFresh)));
    const bool is_unlocked = !first.shares_lock_with(second) && !are_atomic && !is_new_object;
    format::ProbePair& head = pair->head;
    const uint64_t& most_telling = !is_unlocked ? head.count
                                   : overlaps   ? head.overlapped
                                                : head.unlocked;
    if (most_telling == 0) [[unlikely]] {
      if (head.count == 0) head.first_ticks = read_ticks();
      head.address = record.address();
      copy_words<Accessor>(&first, &head.first);
      copy_words<Accessor>(&second, &head.second);
    }
    tally(head.count, second);
    if (!is_unlocked) return;
    tally(head.unlocked, second);
    if (overlaps) tally(head.overlapped, second);
    const WriterEntry& found = record.found;
    if (overlaps || found.conflict == WriterEntry::kNone) {
      entry.conflict = static_cast<uint16_t>(pair - log_.pairs.data());
      entry.conflict_threads = {first.thread, second.thread};
      entry.has_overlapped = overlaps ? 1 : 0;
    }
  }

  // Past a thousand, one access in 64 counts for all, so the pair's cache line is seldom written.
  static void tally(uint64_t& count, const Accessor& access) {
    const uint64_t known = __atomic_load_n(&count, __ATOMIC_RELAXED);
    if (known >= 1000 && hash_of<6>(access.sequence) != 0) return;
    __atomic_store_n(&count, known + (known < 1000 ? 1 : 64), __ATOMIC_RELAXED);
  }

  [[gnu::always_inline]] ProbeLog::Pair* pair_of(uint16_t first, uint16_t second) {
    const uint32_t key = uint32_t{first} << 16 | second | 1U << 31;
    size_t index = hash_of<ProbeLog::kPairBits>(key);
    for (unsigned tries = 0; tries < kMostTries; ++tries, index = (index + 1) % log_.pairs.size()) {
      ProbeLog::Pair& pair = log_.pairs[index];
      uint32_t known = pair.key.load(kRelaxed);
      if (known == 0 && pair.key.compare_exchange_strong(known, key)) return &pair;
      if (known == key) return &pair;
    }
    return nullptr;
  }

  // Reading the clock costs as much as all the rest. So once a trail has been filled, only every
  // n-th of the accesses that come within microseconds of each other gets a timestamp.
  static uint64_t timestamp(Trail& trail) {
    constexpr uint64_t kShortGap = 20'000;
    constexpr uint64_t kLongestStride = 16;
    const uint64_t ticks = read_ticks();
    const bool is_hot = ++trail.timestamps > Trail::kCapacity &&
                        ticks - trail.last_ticks < kShortGap * trail.stride;
    trail.stride = is_hot ? std::min(2 * trail.stride, kLongestStride) : 1;
    trail.since_timestamp = 0;
    return trail.last_ticks = ticks;
  }

  ProbeLog& log_;
  ThreadSlot& self_;
  ProbedThread& own_;
  uintptr_t stack_;
  uintptr_t frame_;
};

// One access in 64 is timed, which shows the budget what cache misses and contention cost.
[[gnu::noinline]] void record_covered(Recorder recorder, ProbedThread& own, const ProbedSite& site,
                                      uintptr_t address) {
  constexpr uint64_t kLongestAccess = 8000;  // any more is an interrupt
  add_to(own.accesses, 1);
  const bool is_timed = hash_of<6>(own.sequence + 1) == 0;
  const uint64_t began = is_timed ? read_ticks() : 0;
  recorder.record(site, address);
  if (!is_timed) return;
  asm volatile("lfence");
  add_to(own.busy_ticks, 64 * std::min(read_ticks() - began, kLongestAccess));
}

}  // namespace

int32_t probe_arguments_offset() {
  return static_cast<int32_t>(reinterpret_cast<intptr_t>(&arguments) -
                              reinterpret_cast<intptr_t>(__builtin_thread_pointer()));
}

// NOLINTNEXTLINE(readability-identifier-naming): it is called from entry.S
extern "C" void ptmon_record_probe(uint32_t id, uintptr_t stack_pointer, uintptr_t frame_pointer) {
  const uintptr_t operand = std::exchange(arguments.operand, 0);
  ProbeLog* log = probe_log.load(std::memory_order_acquire);
  ThreadSlot* self = current_thread;
  if (operand == 0 || log == nullptr || self == nullptr) return;
  ProbedThread* own = self->probes;
  if (own == nullptr || own->log != log || own->number != self->number.load(kRelaxed)) [[unlikely]]
    own = adopt(*self, *log);
  if (own == nullptr) return;
  add_to(own->calls, 1);
  const uint32_t coverage = log->coverage.load(kRelaxed);
  for (const ProbedSite* site = &probed_sites.sites[id];; ++site) {
    const uintptr_t address = operand + static_cast<uintptr_t>(site->displacement);
    // Objects are chosen by another hash than the table's, or the chosen would crowd its start.
    const uint64_t rank = (address - site->object_offset) * 0xd6e8feb86659fd93 >> 48;
    if ((site->is_global ? 0 : rank) < coverage)
      record_covered({*log, *self, *own, stack_pointer, frame_pointer}, *own, *site, address);
    if (!site->has_next) return;
  }
}

}  // namespace ptmon::collector
