// The records that a hunt adds to a dump. Its threads take turns, so no two events share a time.
// Released layouts never change: append fields, or add a record type.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

#include "common/format/dump.h"

namespace ptmon::format {

// Beside the dumps: all that a replay needs.
inline constexpr std::string_view kReplayFileName = "replay.json";

// And the folder of the runs that have a Companion record.
inline constexpr std::string_view kCompanionFolderName = "companions";

// A failure that the Process record has no cause for.
enum class Judgement : uint8_t { kNone = 0, kHang = 1, kWrongOutput = 2, kUseAfterFree = 3 };

// Marks a dump as a hunt's, and precedes the records below. Body: the probed modules' names.
struct Hunt {
  static constexpr RecordType kType = RecordType::kHunt;
  uint64_t accesses_dropped = 0;      // for size
  uint64_t accesses_whole_since = 0;  // a Cell may have a later time of its own
  uint64_t calls_dropped = 0;
  uint64_t calls_whole_since = 0;
  uint64_t events_lost = 0;  // after `traced_until`, when the log was full
  uint64_t traced_until = kForever;
  Judgement judgement = Judgement::kNone;
  std::array<uint8_t, 7> unused{};
};
static_assert(sizeof(Hunt) == 56);

// The bytes that some access covered. Cells may overlap.
struct Cell {
  uint64_t address = 0;
  uint64_t whole_since = 0;  // 0 unless its earlier accesses were dropped
  uint32_t size = 0;
  uint32_t lifetime = 0;  // tells apart the blocks and stacks that have had this address
};
static_assert(sizeof(Cell) == 24);

struct ProbedAccess {
  enum Flag : uint8_t { kReads = 1, kWrites = 2, kHasValue = 4, kIsRange = 8 };

  uint64_t time = 0;
  uint64_t value = 0;  // the first eight bytes at most: as read, or else as written
  uint32_t site = 0;   // an index, as is `cell`
  uint32_t cell = 0;
  uint32_t thread = 0;
  uint8_t flags = 0;
  std::array<uint8_t, 3> unused{};
};
static_assert(sizeof(ProbedAccess) == 32);

// Three tables, as bodies without a head. A record continues the previous one of its type.
//   kProbedSites     for each site, an address inside its instruction
//   kCells           Cells
//   kProbedAccesses  ProbedAccesses, in order of time

// common/model/interleaving.h has the classifier. A Proof is never of a memory error.
enum class BugKind : uint8_t {
  kOrderViolation = 1,
  kAtomicityViolation = 2,
  kMultiVariable = 3,
  kDeadlock = 4,
  kMemoryError = 5,
};

// The run failed because of the order of its ProofSteps. Body: what suggested that order.
struct Proof {
  static constexpr RecordType kType = RecordType::kProof;
  uint32_t failing_runs = 0;
  uint32_t passing_runs = 0;
  BugKind kind = BugKind::kOrderViolation;
  std::array<uint8_t, 7> unused{};
};
static_assert(sizeof(Proof) == 16);

// What `ptmon isolate` has traced a crash to.
enum class RootCause : uint8_t {
  kRace = 1,  // the order changes a value, though no single reversal avoids the failure
  kOrder = 2,
  kAtomicity = 3,
  kHeapOverflow = 4,
  kStackOverflow = 5,
  kOverrun = 6,  // into a neighbouring field or variable
  kUninitialized = 7,
  kPerhapsUninitialized = 8,  // unless a library routine wrote what was there already
  kUseAfterFree = 9,
  kWriteAfterFree = 10,
  kDoubleFree = 11,
  kReadOutOfBounds = 12,
  kBadValue = 13,
};

// With a Proof, that has the steps. Without, the ProofSteps are the story of the corruption.
struct Isolation {
  static constexpr RecordType kType = RecordType::kIsolation;
  uint32_t rounds = 0;  // each of which revealed a failure
  uint32_t runs = 0;
  RootCause cause = RootCause::kBadValue;
  uint8_t is_complete = 0;  // no failure remained
  std::array<uint8_t, 6> unused{};
};
static_assert(sizeof(Isolation) == 16);

// In the story of a corruption.
enum class Part : uint8_t {
  kRacing = 0,
  kSource = 1,   // of the value that the root stored, or of its index or length
  kEarlier = 2,  // the allocation or the free that the root does not respect
  kRoot = 3,
  kSpread = 4,
  kUse = 5,
  kFault = 6,
  kRival = 7,  // of another value that the crash used, which may be the wrong one instead
};

// They come in the failing order. Body: the stack, from the stack pointer up.
struct ProofStep {
  static constexpr RecordType kType = RecordType::kProofStep;
  Registers registers;  // none if the thread was not sampled there
  uint64_t site = 0;    // an address inside the instruction
  uint64_t address = 0;
  uint64_t time = kForever;  // if it never ran
  uint32_t size = 0;
  uint32_t thread = 0;
  SyncOp call = SyncOp::kNone;  // for an access
  uint8_t writes = 0;
  uint8_t is_address_foreign = 0;  // it is from another run
  Part part = Part::kRacing;
  std::array<uint8_t, 4> unused{};
};
static_assert(sizeof(ProofStep) == 184);

// With the step at `then` forced before the one at `first`, the program passed.
struct Reversal {
  static constexpr RecordType kType = RecordType::kReversal;
  uint32_t first = 0;
  uint32_t then = 0;
};

// The run was made only for comparison with a confirmed failure.
struct Companion {
  static constexpr RecordType kType = RecordType::kCompanion;
  uint64_t of_run = 0;
};

}  // namespace ptmon::format
