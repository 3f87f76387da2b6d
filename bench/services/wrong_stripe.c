// A hash table has striped locks. Deletion chooses its stripe by the key instead of the key's hash,
// so it usually holds the lock of other buckets.
// kind: race
#include <assert.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "bench/services/load.h"

enum { KEYS = 256, BUCKETS = 32, STRIPES = 8 };

struct record {
  struct record* next;
  unsigned key, sum;
  size_t length;
  char text[80];
};

static struct record* buckets[BUCKETS];
static pthread_mutex_t stripes[STRIPES];
static unsigned long hits, misses;

static unsigned hash(unsigned key) { return key * 2654435761U >> 16; }

static struct record** find(unsigned key) {
  struct record** link = &buckets[hash(key) % BUCKETS];
  for (; *link && (*link)->key != key; link = &(*link)->next) {
    assert(hash((*link)->key) % BUCKETS == hash(key) % BUCKETS);
  }
  return link;
}

static struct record* make_record(unsigned key, const struct request* request) {
  struct record* record = malloc(sizeof *record);
  *record = (struct record){.key = key, .length = request->length};
  memcpy(record->text, request->body, request->length);
  record->sum = checksum(record->text, record->length);
  return record;
}

static void on_get(const struct request* request) {
  unsigned key = request->key % KEYS;
  pthread_mutex_t* stripe = &stripes[hash(key) % STRIPES];
  pthread_mutex_lock(stripe);
  struct record** link = find(key);
  struct record* record = *link;
  if (record) {
    hits++;
  } else {
    misses++;
    *link = record = make_record(key, request);
  }
  reply(request, record->text, record->length);
  assert(record->key == key && record->sum == checksum(record->text, record->length));
  pthread_mutex_unlock(stripe);
}

static void on_delete(const struct request* request) {
  unsigned key = request->key % KEYS;
  pthread_mutex_t* stripe = &stripes[key % STRIPES];  // @a
  pthread_mutex_lock(stripe);                         // @a
  struct record** link = find(key);                   // @a
  struct record* record = *link;                      // @a
  if (record) {
    *link = record->next;                               // @a
    explicit_bzero(record->text, sizeof record->text);  // @a
    free(record);                                       // @a
  }
  pthread_mutex_unlock(stripe);
  reply_number(request, hits + misses);
}

int main(void) {
  for (int i = 0; i < STRIPES; i++) pthread_mutex_init(&stripes[i], NULL);
  return serve(on_get, on_delete, 20);
}
