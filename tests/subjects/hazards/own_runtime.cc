// Exports a C++ runtime of its own, and throws through the monitor's hooks. Its thread-local
// storage is larger than the helper's stack.
#include <array>
#include <mutex>
#include <new>
#include <stdexcept>
#include <thread>

namespace {

thread_local std::array<volatile char, 2 << 20> large;

bool throws_through_hooks() {
  large.back() = 1;
  std::once_flag once;
  int caught = 0;
  try {
    std::call_once(once, [] { throw std::runtime_error("from inside pthread_once"); });
  } catch (const std::runtime_error&) {
    ++caught;
  }
  try {
    [[maybe_unused]] void* volatile block = ::operator new (size_t{1} << 60);
  } catch (const std::bad_alloc&) {
    ++caught;
  }
  return caught == 2;
}

}  // namespace

int main() {
  bool works = false;
  std::thread([&] { works = throws_through_hooks(); }).join();
  return works && throws_through_hooks() ? 0 : 1;
}
