// A cycle of three threads, over a std::mutex, a rwlock that is held for reading, and a spinlock.
#include <mutex>
#include <thread>

#include "tests/subjects/schedule.h"

std::mutex index_lock;
pthread_rwlock_t schema_lock = PTHREAD_RWLOCK_INITIALIZER;
pthread_spinlock_t queue_lock;

int main(int, char** arguments) {
  read_schedule(arguments);
  pthread_spin_init(&queue_lock, PTHREAD_PROCESS_PRIVATE);
  std::thread first([] {
    STEP('a', index_lock.lock());  // racy
    begin_step('d');
    pthread_rwlock_wrlock(&schema_lock);  // racy
    end_step('d');
  });
  std::thread second([] {
    STEP('b', pthread_rwlock_rdlock(&schema_lock));  // racy
    begin_step('d');
    pthread_spin_lock(&queue_lock);  // racy
    end_step('d');
  });
  STEP('c', pthread_spin_lock(&queue_lock));  // racy
  const std::lock_guard guard(index_lock);    // racy
  first.join();
  second.join();
}
