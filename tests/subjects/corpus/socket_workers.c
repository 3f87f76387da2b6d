// Two workers that block on sockets each update a total in two critical sections.
// kind: atomicity-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>
#include <sys/socket.h>
#include <unistd.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int total;

static void* serve(void* socket) {
  char amount = 0;
  while (read(*(int*)socket, &amount, 1) == 1) {
    pthread_mutex_lock(&lock);
    const int before = total;  // @a
    pthread_mutex_unlock(&lock);
    pthread_mutex_lock(&lock);
    total = before + amount;  // @b
    pthread_mutex_unlock(&lock);
  }
  return NULL;
}

int main(void) {
  int sockets[2][2];
  pthread_t workers[2];
  for (int index = 0; index < 2; ++index) {
    socketpair(AF_UNIX, SOCK_STREAM, 0, sockets[index]);
    pthread_create(&workers[index], NULL, serve, &sockets[index][1]);
  }
  usleep(1000);
  for (int index = 0; index < 2; ++index) {
    if (write(sockets[index][0], "\1", 1) != 1) return 1;
    close(sockets[index][0]);
  }
  for (int index = 0; index < 2; ++index) pthread_join(workers[index], NULL);
  assert(total == 2);
  return 0;
}
