// The C allocator, and so the C++ one too.

#include <gnu/libc-version.h>
#include <malloc.h>
#include <sys/auxv.h>

#include <algorithm>

#include "lab/runtime/hooks/hook.h"
#include "lab/runtime/stepping/stepping.h"

namespace ptmon::lab::runtime {
namespace {

uint32_t clamped(size_t size) { return static_cast<uint32_t>(std::min<size_t>(size, UINT32_MAX)); }

// Calls the allocator with our hooks off, since its own locks are not the program's.
template <typename Routine, typename... Arguments>
auto unseen(Routine routine, Arguments... arguments) {
  const Inside inside;
  return routine(arguments...);
}

// libc and the loader free memory while they hold locks that no hook sees, so must not be held.
bool is_in_libc_or_loader(SiteKey site) {
  static constinit uint32_t libc = 0;
  static constinit uint32_t loader = 0;
  if (libc == 0) {
    libc = module_of(site_at(reinterpret_cast<uint64_t>(gnu_get_libc_version())));
    loader = module_of(site_at(getauxval(AT_BASE)));
  }
  return module_of(site) == libc || module_of(site) == loader;
}

// In glibc's heap the next chunk's size comes straight after the slack.
uint64_t guard_size(void* block, size_t size) {
  const bool is_glibc =
      is_in_libc_or_loader(site_at(reinterpret_cast<uint64_t>(&malloc_usable_size)));
  return malloc_usable_size(block) - size + (is_glibc ? sizeof size : 0);
}

void* note_allocation(uint64_t caller, void* block, size_t size) {
  if (block == nullptr || arena() == nullptr) return block;
  survey_allocation(address_of(block), size);
  if (Thread* self = scheduled_thread()) {
    record_quietly(*self, {.site = site_at(caller - 1),
                           .address = address_of(block),
                           .size = clamped(size),
                           .action = Action::kAllocate});
    if (follows_stores()) follow_allocation(address_of(block), size, guard_size(block, size));
  }
  return block;
}

// The driver knows the block's size from the trace.
void note_free(uint64_t caller, void* block) {
  if (block == nullptr || arena() == nullptr) return;
  if (!is_scheduled()) return survey_free(address_of(block), malloc_usable_size(block));
  Thread* self = scheduled_thread();
  if (self == nullptr) return;
  const Event event{
      .site = site_at(caller - 1), .address = address_of(block), .action = Action::kFree};
  if (is_in_libc_or_loader(event.site)) {
    record_quietly(*self, event);
  } else {
    record(*self, reach(*self, event.site, event.action, event.address));
  }
  if (follows_stores()) follow_free(event.address);
}

}  // namespace

PTMON_LAB_HOOK(void*, malloc, (size_t size)) {
  if (OwnHeap::current != nullptr) return OwnHeap::current->allocate(size);
  return note_allocation(PTMON_LAB_CALLER, unseen(PTMON_REAL(malloc), size), size);
}

PTMON_LAB_HOOK(void*, calloc, (size_t count, size_t size)) {
  if (OwnHeap::current != nullptr) return OwnHeap::current->allocate(count * size);
  return note_allocation(PTMON_LAB_CALLER, unseen(PTMON_REAL(calloc), count, size), count * size);
}

PTMON_LAB_HOOK(void*, realloc, (void* block, size_t size)) {
  if (OwnHeap::current != nullptr) return OwnHeap::current->allocate(size);
  note_free(PTMON_LAB_CALLER, block);
  void* moved = unseen(PTMON_REAL(realloc), block, size);
  if (moved == nullptr && size != 0)
    note_allocation(PTMON_LAB_CALLER, block, malloc_usable_size(block));
  return note_allocation(PTMON_LAB_CALLER, moved, size);
}

PTMON_LAB_HOOK(void*, aligned_alloc, (size_t alignment, size_t size)) {
  return note_allocation(PTMON_LAB_CALLER, unseen(PTMON_REAL(aligned_alloc), alignment, size),
                         size);
}

PTMON_LAB_HOOK(void*, memalign, (size_t alignment, size_t size)) {
  return note_allocation(PTMON_LAB_CALLER, unseen(PTMON_REAL(memalign), alignment, size), size);
}

PTMON_LAB_HOOK(void*, valloc, (size_t size)) {
  return note_allocation(PTMON_LAB_CALLER, unseen(PTMON_REAL(valloc), size), size);
}

PTMON_LAB_HOOK(int, posix_memalign, (void** block, size_t alignment, size_t size)) {
  const int error = unseen(PTMON_REAL(posix_memalign), block, alignment, size);
  if (error == 0) note_allocation(PTMON_LAB_CALLER, *block, size);
  return error;
}

PTMON_LAB_HOOK(void, free, (void* block)) {
  if (OwnHeap::current != nullptr) return;
  note_free(PTMON_LAB_CALLER, block);
  unseen(PTMON_REAL(free), block);
}

// Looks `free` up early, since after any error of the loader's, dlsym itself calls it.
[[gnu::constructor]] static void look_up_free() { PTMON_REAL(free); }

}  // namespace ptmon::lab::runtime
