// The owner takes the last task without competing for it, so a thief can run it too.
// kind: multi-variable-atomicity-violation
// modes: hunt
#include <atomic>
#include <cassert>
#include <thread>

constexpr int kTasks = 3;
std::atomic<int> top, bottom{kTasks};
std::atomic<int> runs[kTasks];

bool run_own_task() {
  const int task = bottom.fetch_sub(1) - 1;  // @b
  if (top.load() > task) return false;       // @b
  ++runs[task];
  return true;
}

void steal_tasks() {
  for (;;) {
    int task = top.load();                              // @a
    if (task >= bottom.load()) return;                  // @a
    if (top.compare_exchange_strong(task, task + 1)) {  // @a
      ++runs[task];
    }
  }
}

int main() {
  std::thread thief(steal_tasks);
  while (run_own_task()) {
  }
  thief.join();
  for (const std::atomic<int>& count : runs) assert(count == 1);
}
