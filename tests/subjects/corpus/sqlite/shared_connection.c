// Two threads share a connection that was opened without a mutex, and race inside libsqlite3.
// With the argument `fullmutex` the library serializes them, and the program is correct.

#include <assert.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { kReadWrite = 0x2, kCreate = 0x4, kNoMutex = 0x8000, kFullMutex = 0x10000 };
typedef int row_callback(void* argument, int columns, char** values, char** names);

int sqlite3_open_v2(const char* name, void** database, int flags, const char* file_system);
int sqlite3_exec(void* database, const char* text, row_callback* callback, void* argument,
                 char** error);
int sqlite3_close(void* database);

struct client {
  int id;
  unsigned delay_us;
};
static void* database;

static int keep_number(void* number, int columns, char** values, char** names) {
  (void)names;
  if (columns == 1 && values[0] != NULL) *(long*)number = strtol(values[0], NULL, 10);
  return 0;
}

// The number that the statement selects, if any.
static long execute(const char* text) {
  long number = -1;
  const int status = sqlite3_exec(database, text, keep_number, &number, NULL);
  assert(status == 0);
  return number;
}

static void* place_orders(void* argument) {
  const struct client* client = argument;
  usleep(client->delay_us);
  char text[80];
  for (int amount = 1; amount <= 2; ++amount) {
    snprintf(text, sizeof text, "insert into orders values(%d, %d)", client->id, amount);
    execute(text);
  }
  snprintf(text, sizeof text, "select sum(amount) from orders where client = %d", client->id);
  const long total = execute(text);
  assert(total == 3);
  return NULL;
}

int main(int argc, char** argv) {
  if (argc > 2 || (argc == 2 && strcmp(argv[1], "fullmutex") != 0)) {
    fprintf(stderr, "Usage: %s [fullmutex]\n", argv[0]);
    return 2;
  }
  const int flags = kReadWrite | kCreate | (argc == 2 ? kFullMutex : kNoMutex);
  if (sqlite3_open_v2(":memory:", &database, flags, NULL) != 0) return 2;
  execute("create table orders(client, amount)");

  // The first client has nearly always finished when the second begins.
  struct client clients[2] = {{1, 0}, {2, 20000}};
  pthread_t threads[2];
  for (int i = 0; i < 2; ++i) pthread_create(&threads[i], NULL, place_orders, &clients[i]);
  for (int i = 0; i < 2; ++i) pthread_join(threads[i], NULL);
  const long rows = execute("select count(*) from orders");
  assert(rows == 4);
  return sqlite3_close(database);
}
