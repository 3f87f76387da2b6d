// A maximum is kept with an atomic load and an atomic store, so a smaller value can win.
// kind: atomicity-violation
// modes: hunt
#include <atomic>
#include <thread>

std::atomic<int> newest_epoch;

void observe(int epoch) {
  if (epoch > newest_epoch.load()) {  // @a
    newest_epoch.store(epoch);        // @b
  }
}

int main() {
  std::thread first(observe, 3);
  std::thread second(observe, 9);
  first.join();
  second.join();
  return newest_epoch == 9 ? 0 : 1;
}
