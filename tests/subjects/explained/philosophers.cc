// Each of five takes the left chopstick first, so all may wait for the right one.
#include <pthread.h>

class Chopstick {
 public:
  [[gnu::noinline]] void pick_up() {
    pthread_mutex_lock(&lock_);
    is_taken_ = true;
  }

  [[gnu::noinline]] void put_down() {
    is_taken_ = false;
    pthread_mutex_unlock(&lock_);
  }

 private:
  pthread_mutex_t lock_ = PTHREAD_MUTEX_INITIALIZER;
  bool is_taken_ = false;
};

struct Philosopher {
  Chopstick* left;
  Chopstick* right;
  int meals;

  [[gnu::noinline]] void eat() { ++meals; }

  static void* run(void* argument) {
    auto* self = static_cast<Philosopher*>(argument);
    self->left->pick_up();
    self->right->pick_up();
    self->eat();
    self->right->put_down();
    self->left->put_down();
    return nullptr;
  }
};

int main() {
  constexpr int kSeats = 5;
  Chopstick chopsticks[kSeats];
  Philosopher philosophers[kSeats];
  pthread_t threads[kSeats];
  for (int seat = 0; seat < kSeats; ++seat) {
    philosophers[seat] = {&chopsticks[seat], &chopsticks[(seat + 1) % kSeats], 0};
    pthread_create(&threads[seat], nullptr, Philosopher::run, &philosophers[seat]);
  }
  for (const pthread_t thread : threads) pthread_join(thread, nullptr);
}
