// An object is deleted before a virtual call on it.
#include <thread>

#include "tests/subjects/schedule.h"

struct Listener {
  virtual void notify() { ++notifications; }
  int notifications = 0;
};
struct QuietListener final : Listener {};

Listener* volatile listener;

int main(int, char** arguments) {
  read_schedule(arguments);
  auto* quiet = new QuietListener;
  listener = quiet;
  std::thread notifier([] {
    STEP('u', listener->notify());  // racy
  });
  STEP('d', delete quiet);  // racy
  notifier.join();
}
