// The values that a hunt records where functions begin and end, for inferring invariants.
// Released layouts never change: append fields, or add a record type.
#pragma once

#include <array>
#include <cstdint>

#include "common/format/dump.h"

namespace ptmon::format {

inline constexpr size_t kMostFunctionVariables = 32;

// Functions are numbered from 0, in the order of these records. Body: the name.
struct Function {
  static constexpr RecordType kType = RecordType::kFunction;
  uint64_t entry = 0;
};

enum class Storage : uint8_t {
  kRegister = 1,  // a parameter; `base` is the register at the entry
  kStack = 2,     // a parameter; `offset` is from the stack pointer at the entry
  kStatic = 3,    // `offset` is the address
  kBehind = 4,    // `offset` is from the pointer in the earlier variable number `base`
  kResult = 5,
};

enum class ValueType : uint8_t { kSigned = 1, kUnsigned = 2, kPointer = 3, kBoolean = 4 };

// Of the latest Function. Body: its name in the function's source, a zero byte, and its name in any
// function.
struct FunctionVariable {
  static constexpr RecordType kType = RecordType::kFunctionVariable;
  uint64_t offset = 0;
  Storage storage = Storage::kRegister;
  ValueType type = ValueType::kSigned;
  uint8_t base = 0;
  uint8_t size = 0;
  uint32_t unused = 0;

  [[nodiscard]] bool is_in_memory() const {
    return storage == Storage::kStatic || storage == Storage::kBehind;
  }
};
static_assert(sizeof(FunctionVariable) == 16);

enum class CallEnd : uint8_t {
  kOpen = 0,  // when the run ended
  kReturned = 1,
  kUnseen = 2,  // by an exception, longjmp or a computed jump
  kFailed = 3,  // the thread failed in it, and the values at the exit are from that moment
};

// They come in the order of their entries. Body: an int64 for each variable at the entry, and then
// one for each at the exit.
struct CallValues {
  static constexpr RecordType kType = RecordType::kCallValues;
  static constexpr uint32_t kNoCaller = UINT32_MAX;

  // Accesses with these times, or earlier ones, had been made.
  uint64_t entered = 0;
  uint64_t left = kForever;
  uint32_t function = 0;
  uint32_t caller = kNoCaller;  // the nearest function with probes
  uint32_t thread = 0;
  uint32_t order = 0;           // how many calls the thread, or one that it had joined, had begun
  uint32_t known_at_entry = 0;  // a bit for each variable
  uint32_t known_at_exit = 0;
  CallEnd end = CallEnd::kOpen;
  std::array<uint8_t, 7> unused{};
};
static_assert(sizeof(CallValues) == 48);

}  // namespace ptmon::format
