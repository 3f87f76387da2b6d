// What the code and one dump imply about the variables in a failure's backward slice. None of it
// was recorded, unless a comment says so. localizer/inference/infer.h tells how it is worked out.
#pragma once

#include <algorithm>

#include "common/model/timeline.h"

namespace ptmon {

enum class Certainty : uint8_t { kRan, kMayHaveRun, kNotYet };

// Why an access is taken to alias the variable, the best reason first.
enum class AliasMatch : uint8_t {
  kAddress,
  kAddressNow,   // the same address, by a pointer that may have changed before the dump
  kBlock,        // somewhere in the same block or array
  kField,        // the same type and field, of some object
  kOtherObject,  // the same type and field, but its pointer now leads to another object
};

// The blocking call that a thread must get past before it reaches an access.
enum class Blocker : uint8_t { kNone, kWait, kJoin };

// The evidence that an access has run, where only the code shows it. The weakest comes first.
enum class RunEvidence : uint8_t {
  kNone,
  kUnseen,  // every path to it makes a call that the rings would have, and they do not
  kSilent,  // some path to it leaves no record, or only records that the rings do have
  kSeen,    // a recorded call or a stack frame shows that a thread has passed it
};

// For an access that only the code shows. Real threads are numbered from 1.
inline constexpr ThreadId kUnknownThread = 0;

struct HeldLock {
  uint64_t address = 0;  // 0 if only the code shows the lock
  uint32_t section = 0;  // the same for the accesses of one thread between a lock and its unlock
  uint64_t taken_by = 0;
  uint64_t kept_until = format::kForever;
  bool is_shared = false;
  bool frees = false;         // the thread frees a block in this section
  bool ends_in_wait = false;  // on a condition
  std::string name = {};      // the same for that lock of every object; empty if unknown
};

// The recorded calls on either side of an access. Healthy runs of the build record the same pairs,
// and so show in which order the accesses came there.
struct CallPair {
  SiteId after = kNoSite;
  SiteId before = kNoSite;
  auto operator<=>(const CallPair&) const = default;
};

struct InferredAccess {
  Op op = Op::kRead;  // read, write or free
  ThreadId thread = 0;
  SiteId site = kNoSite;
  SiteId instruction = kNoSite;
  Certainty certainty = Certainty::kRan;
  AliasMatch match = AliasMatch::kAddress;
  Interval time = {};
  uint32_t step = 0;     // how many recorded calls the thread had made
  uint32_t waits = 0;    // and how many of them waited for another thread
  uint64_t order = 0;    // within the thread
  uint64_t context = 0;  // equal for accesses at one line, by calls from the same lines
  std::optional<uint64_t> value = {};
  std::vector<HeldLock> locks = {};
  CallPair call_pair = {};
  uint32_t times = 1;      // how often the thread may have made it, to this variable
  bool is_update = false;  // it changes the value in one instruction
  bool is_atomic = false;
  bool fills_fresh_block = false;  // the thread allocated it, and cannot have published it yet
  bool is_by_allocator = false;    // the thread has allocated the block
  bool frees_own_block = false;    // the function that frees it also allocated it
  bool is_reused = false;          // of a free: the memory is another block's by now

  // For an access that has not run yet: what lies between the thread and the access.
  uint32_t calls_ahead = 0;
  Blocker blocker = Blocker::kNone;
  bool is_thread_uncreated = false;

  bool is_placed = true;  // it lies on a reconstructed path, so `step` and `order` are known

  std::vector<SiteId> stack = {};  // innermost first, from `instruction` on
  RunEvidence run_evidence = RunEvidence::kNone;
  bool knows_locks = false;
  bool holds_guard = false;  // see Discipline
  // Without the guard: how many of its innermost frames are in helpers that other callers enter
  // with the guard held. The fault then lies in the next frame out.
  size_t helpers = 0;
};

struct InferredRead {
  InferredAccess access;
  unsigned distance = 0;  // see x86::Slicer
  uint8_t pointers = 0;   // see x86::Route
  uint8_t guards = 0;     // likewise; these are branches, not locks
  uint8_t copies = 0;     // the stores that its value went through on the way to the failure
  uint8_t choices = 0;
  bool is_tested_for_null = false;
  bool decides_free = false;  // it decided a free of a block that the failing thread then used
  // It reads a pointer under a lock, and before the unlock the thread neither takes a reference to
  // the object nor unlinks it.
  bool leaves_object_unclaimed = false;
};

// The lock that guards a field, and how many of the paths to the field hold it. A function that
// takes the lock counts once, however often it accesses the field, and so does one that fails to.
struct Discipline {
  std::string guard;  // empty if it has no name
  size_t guarded = 0;
  size_t total = 0;
  // Enough paths hold the lock, a running thread writes under it, and it is not held by chance.
  bool is_established = false;
  bool is_tied = false;  // the lock lies in the field's object, or the field in a global
};

struct SliceVariable {
  LocationId location = kNoLocation;
  std::optional<uint64_t> address = {};
  std::optional<uint64_t> value_at_dump = {};
  bool is_container = false;  // all of a member such as a std::map, with what it holds
  std::vector<InferredRead> reads = {};
  std::vector<InferredAccess> writes = {};  // and frees, by any thread

  // Found in the code alone: each write that a running thread could make, and each read that lacks
  // the guard.
  std::vector<InferredAccess> in_code = {};
  std::optional<Discipline> discipline = {};

  // For a plan.
  format::Target target = {};
  bool one_of_many = false;

  // Whether a thread other than this one is seen to write to this very variable, or to its block.
  [[nodiscard]] bool has_writer_other_than(ThreadId thread) const {
    return std::ranges::any_of(writes, [&](const InferredAccess& write) {
      return write.thread != thread && write.match <= AliasMatch::kBlock;
    });
  }
};

// A read of shared memory in the backward slice, whether or not a thread is known to have made it.
// A plan watches these.
struct FailureRead {
  SiteId site = kNoSite;
  SiteId instruction = kNoSite;
  ThreadId thread = 0;  // 0 if its value reached the failing thread through a store
  std::optional<uint64_t> address;
  uint16_t size = 0;
  unsigned distance = 0;  // see x86::Slicer
  bool faulted = false;
  bool is_load = true;  // false for a call such as strlen

  LocationId location = kNoLocation;
  format::Target target;        // kind kNone if the address has no name
  bool one_of_many = false;     // the target may name a sibling in the next run
  std::vector<SiteId> writers;  // instructions that may store to it while the reader runs
  bool only_set_up = false;     // every store that was found is part of setting up
  uint64_t field = 0;           // its locksets::Name, if it has one
  int64_t offset_in_block = 0;
};

// The hang that a watchdog thread has reported by ending the process.
struct Stall {
  ThreadId thread = 0;
  std::optional<Wait> wait;  // in which that thread is blocked
};

struct Inference {
  std::vector<FailureRead> reads;        // nearest to the failure first
  std::vector<SliceVariable> variables;  // likewise
  std::optional<Stall> stall;            // if there is one, the slice starts from the hang
  // The locks that the code holds along the stack of each of Timeline::details. It may be empty.
  std::vector<std::vector<HeldLock>> locks_by_detail;
  std::map<CallPair, Interval> call_pairs;  // of a healthy run: the first and last pass
};

}  // namespace ptmon
