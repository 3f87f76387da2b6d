// plug_ins FOLDER COUNT ACTION: loads FOLDER/0.so and so many more, and then does one of these.
//
//   close     unloads the first and the last, and aborts
//   repeat    unloads and loads the last one 1,000 times, and aborts
//   replace   unloads the last past the monitor's hook, loads and unloads the next one, and aborts
//   midway    unmaps the last, as dlclose does before the loader forgets it, and aborts
//   time      prints the mean microseconds of unloading the last one
#include <dlfcn.h>
#include <link.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

static const char* folder;

static void* load(long number) {
  char path[4096];
  snprintf(path, sizeof path, "%s/%ld.so", folder, number);
  void* library = dlopen(path, RTLD_NOW);
  if (library == NULL) exit(3);
  return library;
}

static void* idle(void* unused) { return unused; }

static double microseconds(void) {
  struct timespec time;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return (double)time.tv_sec * 1e6 + (double)time.tv_nsec / 1e3;
}

int main(int count, char** arguments) {
  pthread_t thread;
  if (count != 4 || pthread_create(&thread, NULL, idle, NULL) != 0) return 2;
  pthread_join(thread, NULL);
  folder = arguments[1];
  const long last = strtol(arguments[2], NULL, 10) - 1;
  const char* action = arguments[3];
  void* first_library = load(0);
  void* last_library = first_library;
  for (long number = 1; number <= last; ++number) last_library = load(number);

  if (strcmp(action, "close") == 0) {
    dlclose(first_library);
    dlclose(last_library);
  } else if (strcmp(action, "replace") == 0) {
    int (*unhooked_close)(void*) = NULL;
    *(void**)&unhooked_close = dlsym(dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD), "dlclose");
    dlclose(load(0));
    unhooked_close(last_library);
    dlclose(load(last + 1));
  } else if (strcmp(action, "midway") == 0) {
    struct link_map* entry = NULL;
    dlinfo(last_library, RTLD_DI_LINKMAP, &entry);
    dlclose(load(0));
    munmap((void*)entry->l_addr, 4096);
  } else {
    const int rounds = 1000;
    double spent = 0;
    for (int round = 0; round < rounds; ++round) {
      const double before = microseconds();
      dlclose(last_library);
      spent += microseconds() - before;
      last_library = load(last);
    }
    if (strcmp(action, "time") == 0) return printf("%f\n", spent / rounds) < 0;
  }
  abort();
}
