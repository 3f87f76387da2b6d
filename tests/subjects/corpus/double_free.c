// A hang-up and a time-out both find the buffer still there, and both free it.
// kind: atomicity-violation
// modes: hunt
#include <pthread.h>
#include <stdlib.h>

struct connection {
  char* volatile buffer;
};

static void* close_connection(void* argument) {
  struct connection* connection = argument;
  char* buffer = connection->buffer;  // @a
  if (buffer == NULL) return NULL;
  connection->buffer = NULL;  // @b
  free(buffer);               // @b
  return NULL;
}

int main(void) {
  struct connection* connection = malloc(sizeof *connection);
  connection->buffer = malloc(8192);
  pthread_t hang_up, time_out;
  pthread_create(&hang_up, NULL, close_connection, connection);
  pthread_create(&time_out, NULL, close_connection, connection);
  pthread_join(hang_up, NULL);
  pthread_join(time_out, NULL);
  free(connection);
  return 0;
}
