// A dlsym that calls calloc, as glibc's did before 2.34. To be preloaded.
#include <dlfcn.h>
#include <stdlib.h>

static void* (*real_dlsym)(void*, const char*);
static void* volatile kept;

__attribute__((visibility("default"))) void* dlsym(void* handle, const char* name) {
  if (real_dlsym == NULL) *(void**)&real_dlsym = dlvsym(RTLD_NEXT, "dlsym", "GLIBC_2.34");
  free(kept);
  kept = calloc(1, 32);
  if (kept == NULL) abort();
  // A tail call, so that RTLD_NEXT counts from our caller.
  return real_dlsym(handle, name);
}
