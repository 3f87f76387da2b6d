// The linker sends this library's own allocations here (cmake/private_heap.cmake), those of Asio
// and of its private libstdc++ included. They are not recorded, and never run a host's malloc,
// operator new or new-handler.
//
// Everything rests on __libc_malloc and __libc_free, so a block always returns to the allocator
// that made it. An allocator that takes over one of these names, as tcmalloc does, takes over both.
// That is not true of __libc_memalign, which the sanitizers take over alone.

#include <algorithm>
#include <bit>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>

#include "common/os/syscall.h"

extern "C" void* libc_malloc(size_t size) __asm__("__libc_malloc");
extern "C" void libc_free(void* block) __asm__("__libc_free");

namespace ptmon::collector {
namespace {

// Right before each block.
struct alignas(std::max_align_t) BlockHeader {
  void* from_libc;
  size_t size;
};

BlockHeader& header_of(void* block) { return static_cast<BlockHeader*>(block)[-1]; }

void* fail_with(int error) {
  errno = error;
  return nullptr;
}

void* allocate(size_t size, size_t alignment = alignof(BlockHeader)) {
  if (!std::has_single_bit(alignment)) return fail_with(EINVAL);
  // That much padding leaves room for the header, since libc's blocks are aligned like one.
  static_assert(sizeof(BlockHeader) <= alignof(std::max_align_t));
  alignment = std::max(alignment, alignof(BlockHeader));
  if (size > SIZE_MAX - alignment) return fail_with(ENOMEM);
  auto* from_libc = static_cast<std::byte*>(libc_malloc(size + alignment));
  if (from_libc == nullptr) return nullptr;
  void* block = from_libc + (alignment - reinterpret_cast<uintptr_t>(from_libc) % alignment);
  header_of(block) = {from_libc, size};
  return block;
}

void* allocate_or_throw(size_t size, size_t alignment = alignof(BlockHeader)) {
  void* block = allocate(size, alignment);
  if (block == nullptr) throw std::bad_alloc();
  return block;
}

void release(void* block) {
  if (block != nullptr) libc_free(header_of(block).from_libc);
}

void* resize(void* block, size_t size) {
  void* moved = allocate(size);
  if (moved == nullptr || block == nullptr) return moved;
  std::memcpy(moved, block, std::min(size, header_of(block).size));
  release(block);
  return moved;
}

// A product that overflows becomes a size that no allocation can have.
size_t array_size(size_t count, size_t size) {
  size_t product = 0;
  return __builtin_mul_overflow(count, size, &product) ? SIZE_MAX : product;
}

}  // namespace

// NOLINTBEGIN(readability-identifier-naming): the linker's names
extern "C" {

void* __wrap_malloc(size_t size) { return allocate(size); }
void* __wrap_aligned_alloc(size_t alignment, size_t size) { return allocate(size, alignment); }
void* __wrap_memalign(size_t alignment, size_t size) { return allocate(size, alignment); }
void* __wrap_valloc(size_t size) { return allocate(size, os::kPageSize); }
void* __wrap_realloc(void* block, size_t size) { return resize(block, size); }
void __wrap_free(void* block) { release(block); }

void* __wrap_reallocarray(void* block, size_t count, size_t size) {
  return resize(block, array_size(count, size));
}

void* __wrap_calloc(size_t count, size_t size) {
  void* block = allocate(array_size(count, size));
  return block != nullptr ? std::memset(block, 0, count * size) : nullptr;
}

int __wrap_posix_memalign(void** result, size_t alignment, size_t size) {
  if (!std::has_single_bit(alignment) || alignment < sizeof(void*)) return EINVAL;
  void* block = allocate(size, alignment);
  if (block == nullptr) return ENOMEM;
  *result = block;
  return 0;
}

// Each form of new, then each form of delete: for one object (nw, dl) and for an array (na, da).
using Nothrow = const std::nothrow_t&;
// NOLINTBEGIN(bugprone-macro-parentheses): it takes a return type for a product
#define PTMON_DEFINE_OPERATORS(NEW, DELETE)                                           \
  void* NEW##m(size_t size) { return allocate_or_throw(size); }                       \
  void* NEW##mRKSt9nothrow_t(size_t size, Nothrow) { return allocate(size); }         \
  void* NEW##mSt11align_val_t(size_t size, size_t alignment) {                        \
    return allocate_or_throw(size, alignment);                                        \
  }                                                                                   \
  void* NEW##mSt11align_val_tRKSt9nothrow_t(size_t size, size_t alignment, Nothrow) { \
    return allocate(size, alignment);                                                 \
  }                                                                                   \
  void DELETE##Pv(void* block) { release(block); }                                    \
  void DELETE##Pvm(void* block, size_t) { release(block); }                           \
  void DELETE##PvRKSt9nothrow_t(void* block, Nothrow) { release(block); }             \
  void DELETE##PvSt11align_val_t(void* block, size_t) { release(block); }             \
  void DELETE##PvmSt11align_val_t(void* block, size_t, size_t) { release(block); }    \
  void DELETE##PvSt11align_val_tRKSt9nothrow_t(void* block, size_t, Nothrow) { release(block); }
// NOLINTEND(bugprone-macro-parentheses)
PTMON_DEFINE_OPERATORS(__wrap__Znw, __wrap__Zdl)
PTMON_DEFINE_OPERATORS(__wrap__Zna, __wrap__Zda)

}  // extern "C"
// NOLINTEND(readability-identifier-naming)

}  // namespace ptmon::collector
