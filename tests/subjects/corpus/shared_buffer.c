// A function formats into a static buffer, and two threads call it.
// kind: atomicity-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

static const char* as_text(int number) {
  static char text[16];
  snprintf(text, sizeof text, "%d", number);  // @a
  return text;
}

static void* round_trip(void* number) {
  const long parsed = strtol(as_text(*(int*)number), NULL, 10);  // @b
  assert(parsed == *(int*)number);
  return NULL;
}

int main(void) {
  int numbers[2] = {11, 22};
  pthread_t threads[2];
  for (int i = 0; i < 2; ++i) pthread_create(&threads[i], NULL, round_trip, &numbers[i]);
  for (int i = 0; i < 2; ++i) pthread_join(threads[i], NULL);
  return 0;
}
