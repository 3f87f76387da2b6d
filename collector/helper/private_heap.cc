// The linker sends this library's own allocations here (--wrap), those of its private libstdc++
// included. They go straight to libc, so they are not recorded, and never run a host's operator new
// or new-handler on our thread.

#include <cstddef>
#include <new>

extern "C" {

void* libc_malloc(size_t size) __asm__("__libc_malloc");
void* libc_realloc(void* block, size_t size) __asm__("__libc_realloc");
void libc_free(void* block) __asm__("__libc_free");

void* private_malloc(size_t size) __asm__("__wrap_malloc");
void* private_realloc(void* block, size_t size) __asm__("__wrap_realloc");
void private_free(void* block) __asm__("__wrap_free");
void* private_new(size_t size) __asm__("__wrap__Znwm");
void* private_new_array(size_t size) __asm__("__wrap__Znam");
void private_delete(void* block) __asm__("__wrap__ZdlPv");
void private_delete_array(void* block) __asm__("__wrap__ZdaPv");
void private_delete_sized(void* block, size_t size) __asm__("__wrap__ZdlPvm");

void* private_malloc(size_t size) { return libc_malloc(size); }
void* private_realloc(void* block, size_t size) { return libc_realloc(block, size); }
void private_free(void* block) { libc_free(block); }

void* private_new(size_t size) {
  void* block = libc_malloc(size == 0 ? 1 : size);
  if (block == nullptr) throw std::bad_alloc();
  return block;
}

void* private_new_array(size_t size) { return private_new(size); }
void private_delete(void* block) { libc_free(block); }
void private_delete_array(void* block) { libc_free(block); }
void private_delete_sized(void* block, size_t) { libc_free(block); }
}
