// What the routines of libc and the C++ runtime do, by their symbols.
#pragma once

#include <optional>
#include <string_view>

namespace ptmon::x86 {

enum class CallEffect {
  kUnknown,
  kAllocates,
  kFrees,
  kSynchronizes,  // takes or releases a lock, waits, or starts a thread
  kReadsFirst,    // reads through its first argument
  kReadsBoth,     // and through its second
  kCopies,        // from its second argument to its first
  kFills,         // its first argument
  kAsserts,
  kThrows,
  kEnds,  // does not return, for another reason
};

CallEffect effect_of(std::string_view symbol);

// What a routine does to the lock that is its first argument. An attempt counts as taking it.
enum class LockEffect { kNone, kAcquires, kAcquiresShared, kReleases };
LockEffect lock_effect_of(std::string_view symbol);

// Of a string or a list node, whose address is the first argument.
bool is_method_of_library_object(std::string_view symbol);

// For a routine of the C++ library that changes a container, which argument points to that.
std::optional<unsigned> container_changed_by(std::string_view symbol);

inline bool never_returns(CallEffect effect) { return effect >= CallEffect::kAsserts; }

}  // namespace ptmon::x86
