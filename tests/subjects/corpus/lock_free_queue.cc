// Producers publish a count, not their slot, so a quick one exposes a slow one's empty slot.
// kind: multi-variable-atomicity-violation
// modes: hunt
#include <atomic>
#include <cassert>
#include <thread>

std::atomic<int> reserved, published;
std::atomic<int> slots[4];

void push(int value) {
  const int slot = reserved.fetch_add(1);  // @b
  slots[slot].store(value);                // @b
  published.fetch_add(1);                  // @b
}

void produce(int first) {
  push(first);
  push(first + 1);
}

int drain(int from) {
  for (; from < published.load(); ++from) {  // @a
    const int value = slots[from].load();    // @a
    assert(value != 0);
  }
  return from;
}

int main() {
  std::thread first(produce, 10);
  std::thread second(produce, 20);
  const int taken = drain(0);
  first.join();
  second.join();
  return drain(taken) == 4 ? 0 : 1;
}
