// A loader announces its table before it has filled it, and a third thread passes that on.
// kind: order-violation
// modes: hunt
#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>

atomic_int is_loaded, may_serve, table;

static void* load(void* unused) {
  atomic_store(&is_loaded, 1);
  atomic_store(&table, 7);  // @b
  return unused;
}

static void* relay(void* unused) {
  if (atomic_load(&is_loaded)) atomic_store(&may_serve, 1);
  return unused;
}

static void* serve(void* unused) {
  if (atomic_load(&may_serve)) {
    const int entry = atomic_load(&table);  // @a
    assert(entry == 7);
  }
  return unused;
}

int main(void) {
  void* (*const routines[])(void*) = {load, relay, serve};
  pthread_t threads[3];
  for (int index = 0; index < 3; ++index)
    pthread_create(&threads[index], NULL, routines[index], NULL);
  for (int index = 0; index < 3; ++index) pthread_join(threads[index], NULL);
  return 0;
}
