// operator new and delete, so that a C++ object is named by its `new` and not by libstdc++.
//
// Where the host uses the standard operators, which only call malloc and free, we make those calls
// directly. Where anything replaces an operator or malloc, each call goes to the definition that it
// would have reached without us, and an inner malloc or free is recorded as well.

#include <link.h>

#include <array>
#include <cerrno>
#include <string_view>

#include "collector/hooks/heap.h"

// The linker defines it at the start of this library.
extern "C" [[gnu::visibility("hidden")]] const char library_start __asm__("__ehdr_start");

namespace ptmon::collector {
namespace {

// Every variant takes up to three words: a size or a block, then a size, an alignment or a tag.
using Operator = void* (*)(uintptr_t, uintptr_t, uintptr_t);

enum Traits : unsigned { kPlain = 0, kAligned = 1, kNoThrow = 2 };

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
enum Index { PTMON_NEW_OPERATORS(PTMON_INDEX) PTMON_DELETE_OPERATORS(PTMON_INDEX) kOperatorCount };
constexpr std::array<const char*, kOperatorCount> kSymbols{PTMON_NEW_OPERATORS(PTMON_NAME)
                                                               PTMON_DELETE_OPERATORS(PTMON_NAME)};

enum class Mode { kUnresolved, kDirect, kForward };
constinit std::atomic<Mode> mode = Mode::kUnresolved;
constinit std::array<Operator, kOperatorCount> next_operators{};

// The allocator that libstdc++ would call: an executable may define its own.
constinit decltype(NextSymbols::malloc) first_malloc = nullptr;
constinit decltype(NextSymbols::aligned_alloc) first_aligned_alloc = nullptr;
constinit decltype(NextSymbols::free) first_free = nullptr;

bool is_standard_library(const void* address) {
  Dl_info info{};
  if (dladdr(address, &info) == 0) return false;
  const std::string_view file = info.dli_fname;
  return file.find("libstdc++.") != file.npos || file.find("libc++") != file.npos;
}

// Our code lies between the start of the library and its variables.
bool is_ours(const void* address) {
  return address_of(address) >= address_of(&library_start) &&
         address_of(address) < address_of(&mode);
}

// Whether `scope` has the operators.
bool adopt_operators(void* scope) {
  const void* plain_new = dlsym(scope, kSymbols[0]);
  if (plain_new == nullptr || is_ours(plain_new)) return false;
  bool standard = is_ours(reinterpret_cast<void*>(first_malloc)) &&
                  is_ours(reinterpret_cast<void*>(first_free));
  for (size_t i = 0; i < kSymbols.size(); ++i) {
    void* symbol = dlsym(scope, kSymbols[i]);
    next_operators[i] = reinterpret_cast<Operator>(symbol);
    standard = standard && is_standard_library(symbol) && is_ours(dlsym(RTLD_DEFAULT, kSymbols[i]));
  }
  mode = standard ? Mode::kDirect : Mode::kForward;
  return true;
}

// A C program has no operators in its global scope. The first plug-in that brings the C++ library
// decides which ones that library uses, and they may be the plug-in's own.
void adopt_from_plug_in() {
  for (const link_map* entry = _r_debug.r_map->l_next; entry != nullptr; entry = entry->l_next) {
    void* scope = dlopen(entry->l_name, RTLD_LAZY | RTLD_NOLOAD);
    if (scope == nullptr) continue;
    const bool adopted = adopt_operators(scope);
    // What holds the operators must stay loaded, but the plug-in need not.
    Dl_info home{};
    if (adopted && dladdr(reinterpret_cast<void*>(next_operators[0]), &home) != 0) {
      dlopen(home.dli_fname, RTLD_LAZY | RTLD_NOLOAD);
    }
    next().dlclose(scope);
    if (adopted) return;
  }
  mode = Mode::kForward;
}

void resolve_at_first_use() {
  const int saved_errno = errno;
  resolve_new_and_delete();
  if (mode == Mode::kUnresolved) adopt_from_plug_in();
  dlerror();
  errno = saved_errno;
}

// Also for a direct call that failed: the real operator runs the new-handler and throws.
[[gnu::noinline]] void* forward_new(Index index, unsigned traits, uintptr_t size, uintptr_t second,
                                    uintptr_t third) {
  if (mode == Mode::kUnresolved) resolve_at_first_use();
  if (next_operators[index] != nullptr) return next_operators[index](size, second, third);
  const size_t wanted = size == 0 ? 1 : size;
  void* block =
      (traits & kAligned) != 0 ? first_aligned_alloc(second, wanted) : first_malloc(wanted);
  if (block == nullptr && (traits & kNoThrow) == 0) next().abort();
  return block;
}

[[gnu::noinline]] void forward_delete(Index index, void* block, uintptr_t second, uintptr_t third,
                                      Caller caller) {
  note_free(block, caller);
  if (mode == Mode::kUnresolved) resolve_at_first_use();
  if (next_operators[index] == nullptr) return first_free(block);
  next_operators[index](address_of(block), second, third);
}

[[gnu::always_inline]] inline void* allocate(Index index, unsigned traits, size_t size,
                                             uintptr_t second, uintptr_t third, Caller caller) {
  void* block = nullptr;
  if ((traits & kAligned) == 0 && mode.load(std::memory_order_acquire) == Mode::kDirect) {
    block = next_malloc.load(std::memory_order_relaxed)(size == 0 ? 1 : size);
  }
  if (block == nullptr) block = forward_new(index, traits, size, second, third);
  return allocated(block, size, caller);
}

[[gnu::always_inline]] inline void release(Index index, void* block, uintptr_t second,
                                           uintptr_t third, Caller caller) {
  if (mode.load(std::memory_order_acquire) == Mode::kDirect) return free_block(block, caller);
  forward_delete(index, block, second, third, caller);
}

}  // namespace

void resolve_new_and_delete() {
  if (mode != Mode::kUnresolved) return;
  next();
  const auto first = [](const char* symbol) { return dlsym(RTLD_DEFAULT, symbol); };
  first_malloc = reinterpret_cast<decltype(first_malloc)>(first("malloc"));
  first_aligned_alloc = reinterpret_cast<decltype(first_aligned_alloc)>(first("aligned_alloc"));
  first_free = reinterpret_cast<decltype(first_free)>(first("free"));
  adopt_operators(RTLD_NEXT);
  // A lookup that failed must not show in the host's next dlerror.
  dlerror();
}

void delete_block(void* block, bool is_array, Caller caller) {
  release(is_array ? k_ZdaPv : k_ZdlPv, block, 0, 0, caller);
}

#define PTMON_NEW_HOOK(symbol, traits)                                          \
  PTMON_HOOK(void*, symbol, (size_t size, uintptr_t second, uintptr_t third)) { \
    return allocate(k##symbol, traits, size, second, third, PTMON_CALLER);      \
  }
#define PTMON_DELETE_HOOK(symbol, traits)                                      \
  PTMON_HOOK(void, symbol, (void* block, uintptr_t second, uintptr_t third)) { \
    release(k##symbol, block, second, third, PTMON_CALLER);                    \
  }
PTMON_NEW_OPERATORS(PTMON_NEW_HOOK)
PTMON_DELETE_OPERATORS(PTMON_DELETE_HOOK)

}  // namespace ptmon::collector
