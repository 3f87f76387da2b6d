// Three threads that each use a database of their own: a real library's code, for address_bench.

#include <pthread.h>
#include <stddef.h>

int sqlite3_open(const char* name, void** database);
int sqlite3_exec(void* database, const char* text, void* callback, void* argument, char** error);
int sqlite3_close(void* database);

static void* client(void* unused) {
  void* database = NULL;
  sqlite3_open(":memory:", &database);
  sqlite3_exec(database,
               "create table t(a, b); insert into t values(1, 'x'), (2, 'y');"
               "select b from t where a > 1",
               NULL, NULL, NULL);
  sqlite3_close(database);
  return unused;
}

int main(void) {
  pthread_t threads[3];
  for (int i = 0; i < 3; ++i) pthread_create(&threads[i], NULL, client, NULL);
  for (int i = 0; i < 3; ++i) pthread_join(threads[i], NULL);
  return 0;
}
