// A bounded stack that is right for one producer and one consumer, and wrong for more: a producer
// that has been woken does not look again. With an argument it runs as its own unit test.
#include <pthread.h>

class SyncStack {
 public:
  static constexpr int kCapacity = 2;

  [[gnu::noinline]] void push(int item) {
    pthread_mutex_lock(&lock_);
    if (size_ == kCapacity) pthread_cond_wait(&changed_, &lock_);
    items_[size_++] = item;
    if (size_ > kCapacity) has_overflowed_ = true;
    pthread_cond_broadcast(&changed_);
    pthread_mutex_unlock(&lock_);
  }

  [[gnu::noinline]] int pop() {
    pthread_mutex_lock(&lock_);
    while (size_ == 0) pthread_cond_wait(&changed_, &lock_);
    const int item = items_[--size_];
    pthread_cond_broadcast(&changed_);
    pthread_mutex_unlock(&lock_);
    return item;
  }

  [[nodiscard]] bool has_overflowed() const { return has_overflowed_; }

 private:
  pthread_mutex_t lock_ = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t changed_ = PTHREAD_COND_INITIALIZER;
  int items_[64] = {};
  int size_ = 0;
  bool has_overflowed_ = false;
};

int rounds = 3;

void* produce(void* stack) {
  for (int item = 0; item < rounds; ++item) static_cast<SyncStack*>(stack)->push(7);
  return nullptr;
}

void* consume(void* stack) {
  for (int item = 0; item < rounds; ++item) static_cast<SyncStack*>(stack)->pop();
  return nullptr;
}

int main(int count, char** /*arguments*/) {
  const int pairs = count > 1 ? 1 : 2;
  if (count > 1) rounds = 40;
  SyncStack stack;
  pthread_t threads[4];
  for (int i = 0; i < 2 * pairs; ++i)
    pthread_create(&threads[i], nullptr, i < pairs ? consume : produce, &stack);
  for (int i = 0; i < 2 * pairs; ++i) pthread_join(threads[i], nullptr);
  return stack.has_overflowed() ? 1 : 0;
}
