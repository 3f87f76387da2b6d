// Renaming locks a folder and then its file; writing back locks them the other way round.
// kind: deadlock
// modes: hunt
#include <pthread.h>

struct node {
  pthread_mutex_t lock;
  int version;
};
struct node folder = {PTHREAD_MUTEX_INITIALIZER, 0}, file = {PTHREAD_MUTEX_INITIALIZER, 0};

static void* rename_file(void* unused) {
  pthread_mutex_lock(&folder.lock);
  pthread_mutex_lock(&file.lock);  // @a
  file.version = ++folder.version;
  pthread_mutex_unlock(&file.lock);
  pthread_mutex_unlock(&folder.lock);
  return unused;
}

static void* write_back(void* unused) {
  pthread_mutex_lock(&file.lock);
  pthread_mutex_lock(&folder.lock);  // @b
  folder.version = ++file.version;
  pthread_mutex_unlock(&folder.lock);
  pthread_mutex_unlock(&file.lock);
  return unused;
}

int main(void) {
  pthread_t renamer, writer;
  pthread_create(&renamer, NULL, rename_file, NULL);
  pthread_create(&writer, NULL, write_back, NULL);
  pthread_join(renamer, NULL);
  pthread_join(writer, NULL);
  return file.version != 2;
}
