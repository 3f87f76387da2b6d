#include "tests/subjects/portability/heap_probe.h"

#include <malloc.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <new>

#define CHECK(claim) ((claim) ? (void)0 : throw Untrue{#claim})

namespace ptmon::testing {
namespace {

struct Untrue {
  const char* claim;
};

constexpr size_t kSize = 256;
volatile size_t too_much = SIZE_MAX - 7;  // hidden from the compiler's warnings

void* filled(void* block, size_t alignment = alignof(std::max_align_t)) {
  CHECK(block != nullptr && reinterpret_cast<uintptr_t>(block) % alignment == 0);
  return std::memset(block, 7, kSize);
}

bool is_all(const void* block, char value) {
  const auto* bytes = static_cast<const char*>(block);
  return std::count(bytes, bytes + kSize, value) == kSize;
}

void try_c_functions() {
  free(filled(malloc(kSize)));
  free(filled(valloc(kSize), 4096));
  free(nullptr);
  void* block = calloc(kSize / 4, 4);
  CHECK(is_all(block, 0));
  free(block);
  for (size_t alignment = 8; alignment <= kSize; alignment *= 2) {
    free(filled(memalign(alignment, kSize), alignment));
    CHECK(posix_memalign(&block, alignment, kSize) == 0);
    free(filled(block, alignment));
    block = realloc(filled(aligned_alloc(alignment, kSize), alignment), 100 * kSize);
    block = reallocarray(block, kSize / 4, 4);
    CHECK(is_all(block, 7));
    free(block);
  }
  free(filled(realloc(nullptr, kSize)));
}

void try_operators() {
  constexpr std::align_val_t kWide{128};
  ::operator delete(filled(::operator new(kSize)));
  ::operator delete[](filled(::operator new[](kSize)));
  ::operator delete(filled(::operator new(kSize, std::nothrow)), std::nothrow);
  ::operator delete[](filled(::operator new[](kSize, std::nothrow)), std::nothrow);
  ::operator delete(filled(::operator new(kSize, kWide), 128), kWide);
  ::operator delete[](filled(::operator new[](kSize, kWide), 128), kWide);
  ::operator delete(filled(::operator new(kSize, kWide, std::nothrow), 128), kWide, std::nothrow);
  ::operator delete[](filled(::operator new[](kSize, kWide, std::nothrow), 128), kWide,
                      std::nothrow);
#ifdef __cpp_sized_deallocation
  ::operator delete(::operator new(kSize), kSize);
  ::operator delete[](::operator new[](kSize), kSize);
  ::operator delete(::operator new(kSize, kWide), kSize, kWide);
  ::operator delete[](::operator new[](kSize, kWide), kSize, kWide);
#endif
}

void try_too_much() {
  void* block = nullptr;
  CHECK(malloc(too_much) == nullptr && errno == ENOMEM);
  CHECK(calloc(too_much / 2 + 8, 2) == nullptr);
  CHECK(posix_memalign(&block, 64, too_much) == ENOMEM);
  CHECK(posix_memalign(&block, 24, kSize) == EINVAL);
  CHECK(::operator new(too_much, std::nothrow) == nullptr);
  try {
    ::operator delete(::operator new(too_much));
  } catch (const std::bad_alloc&) {
    return;
  }
  throw Untrue{"operator new throws"};
}

}  // namespace

const char* try_every_allocation_function() try {
  try_c_functions();
  try_operators();
  try_too_much();
  return "";
} catch (const Untrue& untrue) {
  return untrue.claim;
}

}  // namespace ptmon::testing
