// A dlsym that does not know _dl_find_object, as in glibc 2.34. To be preloaded.
#include <dlfcn.h>
#include <stdio.h>
#include <string.h>

static void* (*real_dlsym)(void*, const char*);

__attribute__((visibility("default"))) void* dlsym(void* handle, const char* name) {
  if (real_dlsym == NULL) *(void**)&real_dlsym = dlvsym(RTLD_NEXT, "dlsym", "GLIBC_2.34");
  if (strcmp(name, "_dl_find_object") == 0) {
    fputs("no _dl_find_object here; ", stderr);
    name = "a symbol that nothing defines";
  }
  // A tail call, so that RTLD_NEXT counts from our caller.
  return real_dlsym(handle, name);
}
