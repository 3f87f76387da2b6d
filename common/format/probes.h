// What the probes of a plan record in production. collector/probes/probe_source.h explains them.
// Released layouts never change: append fields to a head, or add a record type.
//
// Times in ticks are those of the processor's time stamp counter, and ProbeStatus converts them.
#pragma once

#include <array>
#include <cstdint>

#include "common/format/dump.h"

namespace ptmon::format {

// The share of objects that probes cover is counted in parts of this.
inline constexpr uint32_t kFullCoverage = 1 << 16;

struct ProbeStatus {
  static constexpr RecordType kType = RecordType::kProbeStatus;
  struct Reading {
    uint64_t ticks = 0;
    uint64_t time = 0;
  };

  Reading first;  // of both clocks, as the first probe was armed
  Reading last;
  uint64_t accesses = 0;
  uint64_t cost = 0;      // an estimate, in nanoseconds of CPU time
  uint64_t host_cpu = 0;  // while a plan had sites
  uint32_t budget_ppm = 0;
  uint32_t coverage = 0;  // 0 while no probe is armed
  uint32_t least_coverage = kFullCoverage;
  uint32_t unlogged = 0;  // nonzero if some thread has found no room for a trail
};
static_assert(sizeof(ProbeStatus) == 72);

enum class ProbedOp : uint8_t { kRead = 1, kWrite = 2, kUpdate = 3, kFree = 4 };

// Why a site has no probe.
enum class SiteRefusal : uint8_t {
  kNone = 0,
  kModuleAbsent = 1,
  kOtherBytes = 2,   // than the plan expects
  kUnreadable = 3,   // its function has no unwind entry, or is not all instructions
  kUnsupported = 4,  // the instruction, or the segment that holds it
  kNoRoomForJump = 5,
  kNoMemory = 6,   // for its stub, within reach of the module
  kForbidden = 7,  // the process may not map code
};

// A site that has had a probe, or one of the present plan that has been refused. Body: the name of
// its variable.
struct ProbeSite {
  static constexpr RecordType kType = RecordType::kProbeSite;
  static constexpr uint16_t kNoId = UINT16_MAX;

  uint64_t address = 0;   // 0 if its module is absent
  uint64_t armed_at = 0;  // most recently
  uint64_t dropped_at = 0;
  uint16_t id = kNoId;
  uint16_t variable = 0;
  ProbedOp op = ProbedOp::kRead;
  uint8_t size = 0;             // of the value; 0 for a container
  uint8_t is_probed_after = 0;  // and not before the access
  SiteRefusal refusal = SiteRefusal::kNone;

  [[nodiscard]] bool is_armed() const { return dropped_at == kForever; }
};
static_assert(sizeof(ProbeSite) == 32);

// A site, as it is reached by one caller, at one depth of the stack and under one call of a lock.
// That nearly always means one call stack, so the stack of the first such access stands for all.
// Ids below kFirstContext are those of sites, for accesses whose context found no room. Body: the
// stack, from the stack pointer up.
struct ProbeContext {
  static constexpr RecordType kType = RecordType::kProbeContext;
  static constexpr uint16_t kFirstContext = 4096;

  uint64_t stack_pointer = 0;
  uint64_t frame_pointer = 0;
  uint64_t lock_site = 0;  // the return address of the call that took the innermost lock
  uint16_t id = 0;
  uint16_t site = 0;
  uint32_t unused = 0;
};
static_assert(sizeof(ProbeContext) == 32);

// One access, apart from its address. Threads are given by the low 16 bits of their numbers.
struct Accessor {
  enum Flag : uint8_t {
    kHasValue = 1,  // what was read or written; for an update, the value before it
    kUpdates = 2,
    kCounts = 4,  // the update adds or subtracts a constant
    kFrees = 8,
    kIsAtomic = 16,
    kIsFresh = 32,   // the thread has allocated the block, and has released no lock since
    kIsShared = 64,  // the innermost lock is held for reading
    kReads = 128,    // and changes nothing
  };

  uint64_t value = 0;
  uint64_t lock = 0;         // the innermost that the thread held
  uint32_t sequence = 0;     // among its thread's probed accesses, from 1; 0 for no access
  uint32_t lock_digest = 0;  // a bit for each lock, by its hash. A write counts no read locks
  uint16_t thread = 0;
  uint16_t context = 0;
  uint8_t flags = 0;
  uint8_t locks = 0;   // how many
  uint16_t check = 0;  // see check_for

  [[nodiscard]] bool has(Flag flag) const { return (flags & flag) != 0; }
  [[nodiscard]] bool is(const Accessor& other) const {
    return thread == other.thread && sequence == other.sequence;
  }
  // It errs towards yes where either holds several locks.
  [[nodiscard]] bool shares_lock_with(const Accessor& other) const {
    return (lock_digest & other.lock_digest) != 0 &&
           (lock == other.lock || locks > 1 || other.locks > 1);
  }
  // Threads write table entries without a lock, so a reader may get parts of two. This shows it.
  [[nodiscard]] uint16_t check_for(uint64_t tag) const {
    const uint64_t rest = uint64_t{sequence} << 32 | uint64_t{thread} << 16 | context;
    return static_cast<uint16_t>(
        (tag + value * 31 + lock * 1021 + rest + lock_digest) * 0x9e3779b97f4a7c15 >> 48);
  }
};
static_assert(sizeof(Accessor) == 32);

// What the table of last writers knows of one address. A context of kNone means "nothing".
struct WriterEntry {
  static constexpr uint16_t kNone = UINT16_MAX;

  struct Mention {
    uint16_t thread = 0;
    uint16_t context = kNone;
  };

  uint64_t tag = 0;  // the address, and above bit 47 the table's generation
  Accessor writer;
  Mention previous;  // the writer before it
  Mention freer;     // of the block that last held the address
  uint32_t free_epoch = 0;
  uint16_t previous_value = 0;  // its low bits
  uint8_t previous_flags = 0;

  // The most telling conflict without a common lock that this object has had: a ProbePair's id.
  uint8_t has_overlapped = 0;
  uint16_t conflict = kNone;
  std::array<uint16_t, 2> conflict_threads{};
  uint16_t unused = 0;

  [[nodiscard]] bool describes(uint64_t wanted_tag) const {
    return tag == wanted_tag && writer.sequence != 0 && writer.check == writer.check_for(tag);
  }
};
static_assert(sizeof(WriterEntry) == 64);

struct ProbeRecord {
  Accessor access;
  WriterEntry found;  // it describes `tag` unless it is empty, torn, or another address's
  uint64_t tag = 0;
  uint64_t ticks = 0;    // 0 if the access has no timestamp
  uint32_t calls = 0;    // how many events the thread's sync ring had
  uint32_t syncs = 0;    // how many of them were not heap calls, since some earlier time
  uint32_t section = 0;  // the ring's event that took the innermost lock
  uint32_t epoch = 0;    // how many probed frees all threads had begun

  [[nodiscard]] uint64_t address() const { return tag << 16 >> 16; }
};
static_assert(sizeof(ProbeRecord) == 128);

// Body: a thread's latest ProbeRecords for one variable, oldest first. Variables whose numbers
// differ by a multiple of kMostProbedVariables share a trail.
struct ProbeTrail {
  static constexpr RecordType kType = RecordType::kProbeTrail;
  uint64_t lost = 0;  // earlier records
  uint32_t thread = 0;
  uint32_t variable = 0;
};

// Body: the WriterEntries, as they were at the dump, for the addresses in one of the failing
// thread's trails.
struct LastWriters {
  static constexpr RecordType kType = RecordType::kLastWriters;
  uint32_t unused = 0;
};

// A write in one context, and then another thread's access to that address in a second context,
// summed over the life of the process. Counts above a thousand are estimates.
struct ProbePair {
  static constexpr RecordType kType = RecordType::kProbePair;
  uint64_t count = 0;
  uint64_t unlocked = 0;    // without a common lock, leaving out new blocks and atomic updates
  uint64_t overlapped = 0;  // those in which the two threads were seen to be at it together
  uint64_t first_ticks = 0;
  uint64_t address = 0;  // of the example, which is of the last of those three kinds that occurred
  Accessor first;
  Accessor second;
  uint32_t id = 0;
  uint32_t unused = 0;
};
static_assert(sizeof(ProbePair) == 112);

}  // namespace ptmon::format
