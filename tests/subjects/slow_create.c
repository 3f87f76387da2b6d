// Stands in for a C library whose pthread_create has started the thread, but has not yet returned.
// It is preloaded after the monitor, under a name that makes it part of the runtime.
#include <dlfcn.h>
#include <pthread.h>

__attribute__((visibility("default"))) int pthread_create(pthread_t* handle,
                                                          const pthread_attr_t* attributes,
                                                          void* (*routine)(void*), void* argument) {
  __typeof__(&pthread_create) real;
  *(void**)&real = dlsym(RTLD_NEXT, "pthread_create");
  const int result = real(handle, attributes, routine, argument);
  // The monitor's own thread has attributes.
  if (attributes == NULL) {
    for (;;) __builtin_ia32_pause();
  }
  return result;
}
