// Two loaders post one semaphore, and the first post is taken to be the quicker loader's.
// kind: order-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>
#include <semaphore.h>
#include <unistd.h>

sem_t loaded;
int header_size, body_size;

static void* load_header(void* unused) {
  header_size = 16;  // @b
  sem_post(&loaded);
  return unused;
}

static void* load_body(void* unused) {
  usleep(20000);
  body_size = 4096;
  sem_post(&loaded);
  return unused;
}

int main(void) {
  pthread_t header, body;
  sem_init(&loaded, 0, 0);
  pthread_create(&header, NULL, load_header, NULL);
  pthread_create(&body, NULL, load_body, NULL);
  sem_wait(&loaded);
  assert(header_size == 16);  // @a
  sem_wait(&loaded);
  assert(body_size == 4096);
  pthread_join(header, NULL);
  pthread_join(body, NULL);
  return 0;
}
