// A plug-in that counts the calls which reach its own definitions.
#include <pthread.h>
#include <semaphore.h>

#include <cstdio>
#include <cstdlib>

namespace {

int own_calls = 0;
int* volatile kept = nullptr;

void* allocate_and_free(void* unused) {
  kept = new int;
  delete kept;
  return unused;
}

// The loader holds its lock meanwhile.
[[gnu::constructor]] void wait_for_a_thread() {
  pthread_t thread{};
  pthread_create(&thread, nullptr, allocate_and_free, nullptr);
  pthread_join(thread, nullptr);
}

}  // namespace

#if HAS_OPERATORS
[[gnu::noinline]] void* operator new(size_t size) { return ++own_calls, std::malloc(size); }
[[gnu::noinline]] void operator delete(void* block) noexcept { ++own_calls, std::free(block); }
[[gnu::noinline]] void operator delete(void* block, size_t) noexcept {
  ++own_calls, std::free(block);
}
#endif

#ifdef HAS_VERSIONS
// With a version of its own, it is not libc's.
extern "C" [[gnu::noinline]] int sem_post(sem_t*) noexcept { return own_calls += 100, 0; }
#endif

extern "C" void run_module() {
  sem_t semaphore;
  sem_init(&semaphore, 0, 0);
  sem_post(&semaphore);
  allocate_and_free(nullptr);
  std::printf("%s: %d own calls\n", NAME, own_calls);
}
