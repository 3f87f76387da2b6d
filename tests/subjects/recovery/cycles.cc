// cycles CASE THREADS: each thread takes its own lock, waits until all have theirs, and then takes
// its neighbour's. Prints how many got through.

#include <array>
#include <atomic>
#include <mutex>
#include <shared_mutex>
#include <string_view>
#include <thread>
#include <vector>

#include "tests/subjects/recovery/late_write.h"

namespace {

struct Shard {
  std::mutex mutex;
  std::shared_mutex rwlock;
  volatile long visits = 0;
};
std::array<Shard, 16> shards;
volatile bool all_hold_theirs = false;

OPAQUE void wait_for_the_others() {
  while (!all_hold_theirs) __builtin_ia32_pause();
}

OPAQUE void mutexes(Shard& own, Shard& next) {
  const std::lock_guard first(own.mutex);
  wait_for_the_others();
  const std::unique_lock second(next.mutex);
  next.visits = next.visits + 1;
}

OPAQUE void readers_and_writers(Shard& own, Shard& next) {
  const std::shared_lock first(own.rwlock);
  wait_for_the_others();
  const std::unique_lock second(next.rwlock);
  next.visits = next.visits + 1;
}

OPAQUE void after_stores(Shard& own, Shard& next) {
  const std::lock_guard first(own.mutex);
  own.visits = own.visits + 1;
  wait_for_the_others();
  const std::lock_guard second(next.mutex);
}

template <typename Lock>
bool is_taken(Lock& lock) {
  return !std::unique_lock(lock, std::try_to_lock).owns_lock();
}

}  // namespace

int main(int count, char** arguments) {
  if (count != 3) return 98;
  const std::string_view name = arguments[1];
  const size_t size = std::stoul(arguments[2]);
  auto* visit = name == "mutexes"   ? mutexes
                : name == "rwlocks" ? readers_and_writers
                                    : after_stores;
  std::vector<std::thread> threads;
  for (size_t i = 0; i < size; ++i) {
    const bool is_the_exception = name == "all_but_one_stored" && i == 1;
    threads.emplace_back(is_the_exception ? mutexes : visit, std::ref(shards[i]),
                         std::ref(shards[(i + 1) % size]));
  }
  for (size_t i = 0; i < size; ++i) {
    while (!is_taken(shards[i].mutex) && !is_taken(shards[i].rwlock)) usleep(200);
  }
  all_hold_theirs = true;
  long visits = 0;
  for (std::thread& thread : threads) thread.join();
  for (const Shard& shard : shards) visits += shard.visits;
  printf("%ld\n", visits);
}
