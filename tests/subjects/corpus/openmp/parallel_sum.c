// A parallel loop adds to one sum without a reduction.
// kind: atomicity-violation
// modes: hunt
#include <assert.h>

volatile int sum;

int main(void) {
#pragma omp parallel for num_threads(2)
  for (int term = 1; term <= 4; ++term) sum = sum + term;  // @a
  assert(sum == 10);
  return 0;
}
