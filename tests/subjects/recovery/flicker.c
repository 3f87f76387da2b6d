// flicker ROUNDS: a pointer is null again and again, each time until a line comes on standard
// input. After each use the reader prints its round.

#include "tests/subjects/recovery/late_write.h"

static long one = 1;
long* volatile current;
static volatile long rounds;

static void* use_each_round(void* unused) {
  for (volatile long round = 0; round < rounds;) {
    round += *current;
    current = NULL;
    printf("%ld\n", round);
  }
  return unused;
}

int main(int count, char** arguments) {
  if (count != 2) return 98;
  setvbuf(stdout, NULL, _IONBF, 0);
  rounds = atol(arguments[1]);
  spawn(use_each_round, NULL);
  while (getchar() != EOF) current = &one;
  return 0;
}
