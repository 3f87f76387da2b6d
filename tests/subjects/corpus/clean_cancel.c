// Correct: heap objects travel through pipes, and the reader is cancelled while it waits.
// kind: none
// modes: hunt
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

int requests[2], replies[2];
int cleaned_up;

static void clean_up(void* flag) { *(int*)flag = 1; }

static void* square(void* unused) {
  pthread_cleanup_push(clean_up, &cleaned_up);
  int* number;
  while (read(requests[0], &number, sizeof number) > 0) {
    *number *= *number;
    if (write(replies[1], &number, sizeof number) < 0) abort();
  }
  pthread_cleanup_pop(0);
  return unused;
}

int main(void) {
  if (pipe(requests) != 0 || pipe(replies) != 0) return 1;
  pthread_t worker;
  pthread_create(&worker, NULL, square, NULL);
  for (int i = 2; i < 5; ++i) {
    int* number = malloc(sizeof *number);
    *number = i;
    if (write(requests[1], &number, sizeof number) < 0) abort();
    if (read(replies[0], &number, sizeof number) <= 0 || *number != i * i) abort();
    free(number);
  }
  void* result;
  pthread_cancel(worker);
  pthread_join(worker, &result);
  return result != PTHREAD_CANCELED || !cleaned_up;
}
