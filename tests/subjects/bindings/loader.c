// A C program that loads each C++ module that is named, runs it, and unloads it.
#include <dlfcn.h>

#include "tests/subjects/bindings/own_names.h"
#include "tests/subjects/by_name.h"

int main(int count, char** arguments) {
  become_threaded();
  const double unit = 0.5;
  printf("own functions: %ld, %.1f\n", own_lock("a", 1, 2, 3, 4, 5), own_sleep(&unit, 9));
  printf("operator new: %s\n", dlsym(RTLD_DEFAULT, "_Znwm") != NULL ? "present" : "absent");
  for (int i = 1; i < count; ++i) {
    void* module = dlopen(arguments[i], RTLD_LAZY);
    REQUIRE(module != NULL);
    void (*run)(void) = NULL;
    *(void**)&run = dlsym(module, "run_module");
    run();
    REQUIRE(dlclose(module) == 0);
    printf("%s\n", dlopen(arguments[i], RTLD_LAZY | RTLD_NOLOAD) != NULL ? "stays" : "is unloaded");
  }
}
