// An exception goes uncaught because an atomic is read between two stores.
#include <atomic>
#include <memory>
#include <stdexcept>
#include <thread>

#include "tests/subjects/schedule.h"

namespace store {

struct Volume {
  long size = 0;
  std::atomic<int> mounts{1};

  NOINLINE void open() const {
    if (mounts.load() == 0) {  // racy
      throw std::runtime_error("not mounted");
    }
  }
};

}  // namespace store

int main(int, char** arguments) {
  read_schedule(arguments);
  const auto volume = std::make_unique<store::Volume>();
  std::thread reader([&] { STEP('r', volume->open()); });
  STEP('a', volume->mounts.store(0));  // racy
  STEP('b', volume->mounts.store(1));
  reader.join();
}
