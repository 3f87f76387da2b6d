// `set` is meant to be atomic, and `check` can see half of it. With an argument it runs as its own
// unit test.
#include <pthread.h>

#include <atomic>

class SetCheck {
 public:
  [[gnu::noinline]] void set() {
    a_ = 1;
    b_ = -1;
  }

  [[gnu::noinline]] bool check() const { return (a_ == 0 && b_ == 0) || (a_ == 1 && b_ == -1); }

 private:
  std::atomic<int> a_ = 0;
  std::atomic<int> b_ = 0;
};

SetCheck shared;
bool has_seen_half = false;

void* setter(void* /*unused*/) {
  shared.set();
  return nullptr;
}

void* checker(void* /*unused*/) {
  if (!shared.check()) has_seen_half = true;
  return nullptr;
}

int main(int count, char** /*arguments*/) {
  for (int round = 0; count > 1 && round < 10; ++round) {
    SetCheck alone;
    if (!alone.check()) return 1;
    alone.set();
    if (!alone.check()) return 1;
  }
  pthread_t threads[4];
  const int all = count > 1 ? 0 : 4;
  for (int i = 0; i < all; ++i)
    pthread_create(&threads[i], nullptr, i < 2 ? setter : checker, nullptr);
  for (int i = 0; i < all; ++i) pthread_join(threads[i], nullptr);
  return has_seen_half ? 1 : 0;
}
