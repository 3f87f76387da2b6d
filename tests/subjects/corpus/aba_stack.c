// A free list's head changes and changes back during a pop, which then links in a block in use.
// kind: multi-variable-atomicity-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>

enum { kBlocks = 4 };
atomic_int head;
atomic_int next[kBlocks] = {1, 2, 3, -1};
atomic_int in_use[kBlocks];

static int pop(void) {
  for (;;) {
    int block = atomic_load(&head);                             // @a
    const int rest = atomic_load(&next[block]);                 // @a
    if (atomic_compare_exchange_strong(&head, &block, rest)) {  // @a
      const int was_in_use = atomic_exchange(&in_use[block], 1);
      assert(!was_in_use);
      return block;
    }
  }
}

static void push(int block) {
  atomic_store(&in_use[block], 0);
  for (;;) {
    int rest = atomic_load(&head);
    atomic_store(&next[block], rest);                                 // @b
    if (atomic_compare_exchange_strong(&head, &rest, block)) return;  // @b
  }
}

static void* keep_two(void* unused) {
  pop();
  pop();
  return unused;
}

static void* borrow_two(void* unused) {
  const int first = pop();
  const int second = pop();
  push(first);
  push(second);
  return unused;
}

int main(void) {
  pthread_t keeper, borrower;
  pthread_create(&keeper, NULL, keep_two, NULL);
  pthread_create(&borrower, NULL, borrow_two, NULL);
  pthread_join(keeper, NULL);
  pthread_join(borrower, NULL);
  return 0;
}
