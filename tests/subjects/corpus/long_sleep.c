// A sleep of a second is all that keeps a client from using the server before it is up.
// kind: order-violation
// modes: hunt
#include <pthread.h>
#include <unistd.h>

const char* volatile endpoint;
char scheme;

static void* serve(void* unused) {
  endpoint = "unix:control";  // @b
  sleep(1);
  return unused;
}

static void* call(void* unused) {
  sleep(1);
  scheme = endpoint[0];  // @a
  return unused;
}

int main(void) {
  pthread_t server, client;
  pthread_create(&server, NULL, serve, NULL);
  pthread_create(&client, NULL, call, NULL);
  pthread_join(server, NULL);
  pthread_join(client, NULL);
  return scheme != 'u';
}
