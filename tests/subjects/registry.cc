// Each call is locked, but an entry is erased between the test for it and its use.
#include <map>
#include <mutex>
#include <thread>

#include "tests/subjects/schedule.h"

class Registry {
 public:
  NOINLINE void put(int id, long quota) {
    const std::lock_guard hold(lock_);
    quotas_[id] = quota;
  }
  NOINLINE bool has(int id) {
    const std::lock_guard hold(lock_);
    return quotas_.contains(id);  // racy
  }
  NOINLINE long get(int id) {
    const std::lock_guard hold(lock_);
    return quotas_.at(id);  // racy
  }
  NOINLINE void remove(int id) {
    const std::lock_guard hold(lock_);
    quotas_.erase(id);  // racy
  }

 private:
  std::mutex lock_;
  std::map<int, long> quotas_;
};

int main(int /*count*/, char** arguments) {
  read_schedule(arguments);
  Registry registry;
  for (int id = 0; id < 8; ++id) registry.put(id, 100);
  long quota = 0;
  std::thread billing([&] {
    bool is_there = false;
    STEP('c', is_there = registry.has(5));
    if (is_there) STEP('u', quota = registry.get(5));
  });
  std::thread pruning([&] { STEP('w', registry.remove(5)); });
  pruning.join();
  billing.join();
  return quota % 100 == 0 ? 0 : 1;
}
