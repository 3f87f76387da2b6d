// The variants of operator new and delete, by their mangled names.
#pragma once

#include <array>

namespace ptmon::collector {

enum OperatorTraits : unsigned { kPlain = 0, kAligned = 1, kNoThrow = 2 };

// clang-format off
#define PTMON_NEW_OPERATORS(X)                                                                \
  X(_Znwm, kPlain)                                X(_Znam, kPlain)                            \
  X(_ZnwmRKSt9nothrow_t, kNoThrow)                X(_ZnamRKSt9nothrow_t, kNoThrow)            \
  X(_ZnwmSt11align_val_t, kAligned)               X(_ZnamSt11align_val_t, kAligned)           \
  X(_ZnwmSt11align_val_tRKSt9nothrow_t, kAligned | kNoThrow)                                  \
  X(_ZnamSt11align_val_tRKSt9nothrow_t, kAligned | kNoThrow)
#define PTMON_DELETE_OPERATORS(X)                                                             \
  X(_ZdlPv, kPlain)                               X(_ZdaPv, kPlain)                           \
  X(_ZdlPvm, kPlain)                              X(_ZdaPvm, kPlain)                          \
  X(_ZdlPvRKSt9nothrow_t, kPlain)                 X(_ZdaPvRKSt9nothrow_t, kPlain)             \
  X(_ZdlPvSt11align_val_t, kPlain)                X(_ZdaPvSt11align_val_t, kPlain)            \
  X(_ZdlPvmSt11align_val_t, kPlain)               X(_ZdaPvmSt11align_val_t, kPlain)           \
  X(_ZdlPvSt11align_val_tRKSt9nothrow_t, kPlain)  X(_ZdaPvSt11align_val_tRKSt9nothrow_t, kPlain)
// clang-format on

#define PTMON_INDEX(symbol, traits) k##symbol,
#define PTMON_NAME(symbol, traits) #symbol,
enum OperatorIndex {
  PTMON_NEW_OPERATORS(PTMON_INDEX) PTMON_DELETE_OPERATORS(PTMON_INDEX) kOperatorCount
};
inline constexpr std::array<const char*, kOperatorCount> kOperatorSymbols{
    PTMON_NEW_OPERATORS(PTMON_NAME) PTMON_DELETE_OPERATORS(PTMON_NAME)};
#undef PTMON_INDEX
#undef PTMON_NAME

}  // namespace ptmon::collector
