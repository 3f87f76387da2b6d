// An allocator whose functions the loader picks at run time, as libc's string routines are. To be
// preloaded.
#include <stddef.h>

void* __libc_malloc(size_t size);
void* __libc_calloc(size_t count, size_t size);
void __libc_free(void* block);

static void* plain_malloc(size_t size) { return __libc_malloc(size); }
static void* plain_calloc(size_t count, size_t size) { return __libc_calloc(count, size); }
static void plain_free(void* block) { __libc_free(block); }

#define INDIRECT(name)                                                       \
  __attribute__((used)) static __typeof__(&plain_##name) pick_##name(void) { \
    return plain_##name;                                                     \
  }                                                                          \
  __attribute__((visibility("default"), ifunc("pick_" #name))) __typeof__(plain_##name) name

INDIRECT(malloc);
INDIRECT(calloc);
INDIRECT(free);
