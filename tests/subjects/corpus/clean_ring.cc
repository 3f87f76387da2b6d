// Correct: a lock-free ring hands heap objects from one producer to one consumer.
// kind: none
// modes: hunt
#include <atomic>
#include <cassert>
#include <thread>

constexpr int kSlots = 2, kItems = 8;
int* slots[kSlots];
std::atomic<int> pushed, popped;

void produce() {
  for (int item = 0; item < kItems; ++item) {
    while (item - popped.load(std::memory_order_acquire) == kSlots) std::this_thread::yield();
    slots[item % kSlots] = new int(item);
    pushed.store(item + 1, std::memory_order_release);
  }
}

int main() {
  std::thread producer(produce);
  for (int item = 0; item < kItems; ++item) {
    while (pushed.load(std::memory_order_acquire) == item) std::this_thread::yield();
    int*& slot = slots[item % kSlots];
    assert(*slot == item);
    delete slot;
    slot = nullptr;
    popped.store(item + 1, std::memory_order_release);
  }
  producer.join();
}
