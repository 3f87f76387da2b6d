// operator new and delete, so that a C++ object is named by its `new` and not by libstdc++.
//
// Where the host uses the standard operators, which only call malloc and free, we make those calls
// directly. Where anything replaces an operator or malloc, each call goes to the definition that it
// would have reached without us, and an inner malloc or free is recorded as well.

#include <link.h>

#include <array>

#include "collector/hooks/heap.h"
#include "collector/host/scopes.h"
#include "collector/loader/dynamic_symbols.h"
#include "collector/loader/operators.h"
#include "common/binary/runtime.h"

namespace ptmon::collector {
namespace {

// Every variant takes up to three words: a size or a block, then a size, an alignment or a tag.
using Operator = void* (*)(uintptr_t, uintptr_t, uintptr_t);

enum class Mode { kUnresolved, kDirect, kForward };
constinit std::atomic<Mode> mode = Mode::kUnresolved;
constinit std::array<Operator, kOperatorCount> next_operators{};

// The allocator that libstdc++ would call: an executable may define its own.
constinit decltype(NextSymbols::malloc) first_malloc = nullptr;
constinit decltype(NextSymbols::aligned_alloc) first_aligned_alloc = nullptr;
constinit decltype(NextSymbols::free) first_free = nullptr;

// Whether no module in front of this library has the name.
bool is_first_with(const char* name) {
  return first_definition(_r_debug.r_map, name).module == own_module();
}

// A direct malloc that failed comes here too, so that the real operator runs the new-handler.
[[gnu::noinline]] void* forward_new(OperatorIndex index, unsigned traits, uintptr_t size,
                                    uintptr_t second, uintptr_t third) {
  if (mode == Mode::kUnresolved) resolve_new_and_delete();
  if (next_operators[index] != nullptr) return next_operators[index](size, second, third);
  // Only a reference that was bound before this operator was withdrawn comes this far.
  const size_t wanted = size == 0 ? 1 : size;
  void* block =
      (traits & kAligned) != 0 ? first_aligned_alloc(second, wanted) : first_malloc(wanted);
  if (block == nullptr && (traits & kNoThrow) == 0) next().abort();
  return block;
}

[[gnu::noinline]] void forward_delete(OperatorIndex index, void* block, uintptr_t second,
                                      uintptr_t third, Caller caller) {
  note_free(block, caller);
  if (mode == Mode::kUnresolved) resolve_new_and_delete();
  if (next_operators[index] == nullptr) return first_free(block);
  next_operators[index](address_of(block), second, third);
}

[[gnu::always_inline]] inline void* allocate(OperatorIndex index, unsigned traits, size_t size,
                                             uintptr_t second, uintptr_t third, Caller caller) {
  void* block = nullptr;
  if ((traits & kAligned) == 0 && mode.load(std::memory_order_acquire) == Mode::kDirect) {
    block = next_malloc.load(std::memory_order_relaxed)(size == 0 ? 1 : size);
  }
  if (block == nullptr) block = forward_new(index, traits, size, second, third);
  return allocated(block, size, caller);
}

[[gnu::always_inline]] inline void release(OperatorIndex index, void* block, uintptr_t second,
                                           uintptr_t third, Caller caller) {
  if (mode.load(std::memory_order_acquire) == Mode::kDirect) return free_block(block, caller);
  forward_delete(index, block, second, third, caller);
}

}  // namespace

void resolve_new_and_delete() {
  if (mode != Mode::kUnresolved) return;
  const ErrnoScope keep_errno;
  next();
  const auto first = [](const char* symbol) { return dlsym(RTLD_DEFAULT, symbol); };
  first_malloc = reinterpret_cast<decltype(first_malloc)>(first("malloc"));
  first_aligned_alloc = reinterpret_cast<decltype(first_aligned_alloc)>(first("aligned_alloc"));
  first_free = reinterpret_cast<decltype(first_free)>(first("free"));
  bool is_standard = is_first_with("malloc") && is_first_with("free");
  for (size_t i = 0; i < kOperatorCount; ++i) {
    const char* name = kOperatorSymbols[i];
    auto [home, address] = next_definition(name);
    if (home != nullptr && address == nullptr) address = dlsym(RTLD_NEXT, name);
    next_operators[i] = reinterpret_cast<Operator>(address);
    is_standard = is_standard && next_operators[i] != nullptr &&
                  x86::runtime_part_of(home->l_name) == x86::RuntimePart::kCxxLibrary &&
                  is_first_with(name);
  }
  mode = is_standard ? Mode::kDirect : Mode::kForward;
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
