// A library that uses names of C11 and POSIX for functions of its own.
#include "tests/subjects/bindings/own_names.h"

long own_lock(const char* name, long a, long b, long c, long d, long e) {
  return name[0] + a + b + c + d + e;
}

double own_sleep(const double* unit, double count) { return *unit * count; }
