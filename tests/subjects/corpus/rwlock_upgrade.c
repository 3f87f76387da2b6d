// A miss under the read lock is not checked again under the write lock, so a name gets two ids.
// kind: atomicity-violation
// modes: hunt
#include <pthread.h>

pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
int id_of_name, last_id;

static void* intern(void* result) {
  pthread_rwlock_rdlock(&lock);
  int id = id_of_name;  // @a
  pthread_rwlock_unlock(&lock);
  if (id == 0) {
    pthread_rwlock_wrlock(&lock);
    id = ++last_id;   // @b
    id_of_name = id;  // @b
    pthread_rwlock_unlock(&lock);
  }
  *(int*)result = id;
  return NULL;
}

int main(void) {
  pthread_t threads[3];
  int ids[3];
  for (int i = 0; i < 3; ++i) pthread_create(&threads[i], NULL, intern, &ids[i]);
  for (int i = 0; i < 3; ++i) pthread_join(threads[i], NULL);
  return ids[0] != ids[1] || ids[1] != ids[2];
}
