// What recovery knows about the routines of libc and the C++ runtime. Any other is taken to have
// every effect, and to keep every pointer that it is given.
#pragma once

#include <cstdint>
#include <string_view>

namespace ptmon::recovery {

enum class Role : uint8_t {
  kActs,           // has effects, so a region cannot hold it
  kReadsThenActs,  // as above, but its code may show that a null argument faulted first
  kParses,         // as above, but its only effect, on errno, comes after its last read
  kReturnsTwice,
  kComputes,  // reads no shared memory and has no effect
  kReads,     // has no effect
  // The monitor records these, so it can undo them.
  kLocks,
  kUnlocks,
  kMallocs,
  kNews,
  kNewsArray,
};

struct Routine {
  static constexpr uint8_t kNoFormat = 0xff;

  std::string_view name;
  Role role = Role::kActs;
  uint8_t arguments = 0;       // those in general registers, up to the format if there is one
  uint8_t kept = 0;            // a bit for each argument that it may keep or hand to another thread
  uint8_t format = kNoFormat;  // which argument is a printf format

  [[nodiscard]] bool reads_first() const {
    return role == Role::kReads || role == Role::kReadsThenActs || role == Role::kParses;
  }
  [[nodiscard]] bool is_repeatable() const { return role >= Role::kComputes; }
  [[nodiscard]] bool is_recorded() const { return role >= Role::kLocks; }
  [[nodiscard]] bool allocates() const { return role >= Role::kMallocs; }
};

// PTMON_CHECK reports a failure through this call, which does nothing without the monitor.
inline constexpr std::string_view kCheckRoutine = "pthread_setconcurrency";

// Each returns at most one word, in rax.
const Routine* find_routine(std::string_view symbol);

}  // namespace ptmon::recovery
