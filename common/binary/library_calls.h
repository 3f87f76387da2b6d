// What the routines of libc and the C++ runtime do, by their symbols.
//
// ptmon does not analyse the runtime's code. It looks a call up in one table, in library_calls.cc,
// where each routine has one row. Recovery, the decoder, the inference, the probes and the hunt's
// prediction all read that row, and turn it into their own terms. A routine without a row is taken
// to do anything. tests/common/library_calls_test.cc holds the table to the collector's hooks.
//
// The table is constant, and a lookup allocates nothing, so a signal handler may make one.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

namespace ptmon::x86 {

// What a routine mainly does. Users compare these by their order.
enum class CallEffect : uint8_t {
  kUnknown,
  kAllocates,
  kFrees,
  kSynchronizes,  // belongs to the thread library: locks, waits, starts a thread and the like
  kReadsFirst,    // reads through its first argument
  kReadsBoth,     // reads through its first two arguments
  kCopies,        // from its second argument to its first
  kFills,         // its first argument
  kAsserts,
  kThrows,
  kEnds,  // does not return, for another reason
};

// What a routine does to the lock that is its first argument. An attempt counts as taking the lock.
enum class LockEffect : uint8_t { kNone, kAcquires, kAcquiresShared, kReleases };

// What a rollback may assume of a routine. Recovery's soundness rests on this. Every role but
// kOpaque promises that the row lists all the arguments, that the routine keeps no pointer unless
// the row says so, and that its result fits in rax.
enum class RetryRole : uint8_t {
  kOpaque,         // it may have every effect, and keep every pointer that it is given
  kActs,           // it has effects, so an idempotent region cannot hold it
  kReadsThenActs,  // the same, but its code may show that a null argument faulted before any effect
  kParses,         // its only effect, on errno, comes after its last read
  kReturnsTwice,
  kComputes,  // it reads no shared memory and has no effect
  kReads,     // it has no effect
  // The monitor records these calls, so it can undo them.
  kLocks,
  kUnlocks,
  kMallocs,
  kNews,
  kNewsArray,
};

// How the bytes that a routine touches follow from its arguments. A text ends at its null byte, or
// at the limit that a length argument sets.
enum class Extent : uint8_t {
  kUnbounded,  // not known
  kBuffer,     // the first pointer, for the first length
  kItems,      // the same, for the product of two lengths
  kFirstByte,  // only the result tells how far the routine went
  kCopy,
  kCompare,
  kFindByte,
  kText,
  kTwoTexts,
  kFindCharacter,
  kCompareText,
  kCopyText,
  kAppendText,
  kTreeHeader,
  kObjectHeader,  // a string's pointer and length, or a list node's two links
};

struct LibraryCall {
  enum Trait : uint16_t {
    kRecorded = 1 << 0,   // every call that succeeds leaves a record, except a free of null
    kMayRecord = 1 << 1,  // it is hooked, but no analysis may count on a record of each call
    kTrapped = 1 << 2,    // its hook treats a call as a failed assertion, which may be retried
    kStartsThread = 1 << 3,
    kJoinsThread = 1 << 4,
    kAwaitsThread = 1 << 5,  // it blocks, with no time limit, until another thread wakes it
    kHandsOver = 1 << 6,     // a wait or a wake-up, whose absence may hang a thread
    kSleeps = 1 << 7,
    kCallsBack = 1 << 8,  // it may run the program's code
    kAborts = 1 << 9,
    kExits = 1 << 10,  // with the status in its first argument
    kPrints = 1 << 11,
    kPrintsError = 1 << 12,
    kIgnoresCase = 1 << 13,
    kProfilesEntry = 1 << 14  // it runs before its caller's prologue, and keeps every register
  };

  // Separated by blanks. In a name, a last * matches any ending and a ? any one character.
  std::string_view names;

  // A letter for each argument, or "?" if they are not known.
  // Pointers: p for one that it uses, w for one that it writes through, and k for one that it
  // keeps. C++ objects: o for one that it reads, and c for a container that it changes. Output: s
  // for a stream, d for a file descriptor, and f for a printf format, which says what follows.
  // Numbers: n for a length, v for any other integer, and r for a real number, in a vector
  // register. A dash is an argument whose value no analysis follows.
  std::string_view arguments;

  CallEffect effect = CallEffect::kUnknown;
  LockEffect lock = LockEffect::kNone;
  RetryRole role = RetryRole::kOpaque;
  Extent extent = Extent::kUnbounded;
  uint16_t traits = 0;

  [[nodiscard]] bool has(Trait trait) const { return (traits & trait) != 0; }

  // The number of the first argument that has one of these letters.
  [[nodiscard]] std::optional<unsigned> argument(std::string_view letters) const {
    const size_t found = arguments.find_first_of(letters);
    return found != arguments.npos ? std::optional(static_cast<unsigned>(found)) : std::nullopt;
  }
  [[nodiscard]] unsigned argument_count() const { return static_cast<unsigned>(arguments.size()); }

  [[nodiscard]] bool reads_before_acting() const {
    return role == RetryRole::kReads || role == RetryRole::kReadsThenActs ||
           role == RetryRole::kParses;
  }
  [[nodiscard]] bool is_repeatable() const { return role >= RetryRole::kComputes; }
  [[nodiscard]] bool is_undoable() const { return role >= RetryRole::kLocks; }
  [[nodiscard]] bool is_undone_by_free() const { return role >= RetryRole::kMallocs; }
};

// PTMON_CHECK reports a failure through this call, which does nothing without the monitor.
inline constexpr std::string_view kCheckRoutine = "pthread_setconcurrency";

// The symbol's row. A symbol without one gets a row that claims nothing.
const LibraryCall& library_call(std::string_view symbol);
const LibraryCall* library_call_in_row(size_t row);  // null past the last row

inline CallEffect effect_of(std::string_view symbol) { return library_call(symbol).effect; }
inline LockEffect lock_effect_of(std::string_view symbol) { return library_call(symbol).lock; }
inline bool never_returns(CallEffect effect) { return effect >= CallEffect::kAsserts; }

// Whether the first argument is the address of a string or of a list node.
inline bool is_method_of_library_object(std::string_view symbol) {
  return library_call(symbol).argument("oc") == 0U;
}

// For a routine of the C++ library that changes a container, which argument points to that.
inline std::optional<unsigned> container_changed_by(std::string_view symbol) {
  return library_call(symbol).argument("c");
}

}  // namespace ptmon::x86
