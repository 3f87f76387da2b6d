// A page's pin count changes only under the page's lock. Prefetching never unpins, so the count
// wraps round to zero. It fails with one thread too.
// kind: none
#include <assert.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>

#include "bench/services/load.h"

enum { PAGES = 32 };

struct page {
  pthread_mutex_t latch;
  uint8_t pins;
  char data[96];
};

static struct page* pages[PAGES];
static unsigned long reads;

static struct page* pin(unsigned number) {
  struct page* page = pages[number % PAGES];
  pthread_mutex_lock(&page->latch);
  page->pins++;
  pthread_mutex_unlock(&page->latch);
  return page;
}

static void unpin(struct page* page) {
  pthread_mutex_lock(&page->latch);
  assert(page->pins > 0);
  page->pins--;
  pthread_mutex_unlock(&page->latch);
}

static void on_read(const struct request* request) {
  struct page* page = pin(request->key);
  reply_number(request, checksum(page->data, request->length));
  unpin(page);
  reads++;
}

static void on_prefetch(const struct request* request) {
  __builtin_prefetch(pin(request->key)->data);
  reply_number(request, reads);
}

int main(void) {
  for (int i = 0; i < PAGES; i++) {
    pages[i] = calloc(1, sizeof(struct page));
    pthread_mutex_init(&pages[i]->latch, NULL);
  }
  return serve(on_read, on_prefetch, 20);
}
