// Fails in ways that test what a dump holds. The first argument names the way. Before it fails, it
// prints the addresses that the test is to look for.

#include <pthread.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <cassert>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>
#include <string_view>
#include <thread>

#include "include/ptmon.h"

namespace {

constexpr size_t kMiB = 1024UL * 1024;

// A relocation puts all of this into RELRO.
struct Constants {
  void (*first)();
  std::array<char, 3 * kMiB> filler;
  void (*last)();
};
const Constants constants{std::abort, {}, std::abort};

struct Variables {
  std::array<char, 16 * kMiB> zeros;
  uint64_t after_zeros;
  std::array<char, 5 * kMiB> filler;
  uint64_t after_filler;
} variables;

void show(const void* address) { std::printf("%p\n", address); }

// The compiler may neither remove nor merge the calls that make and free the block.
template <typename T>
T* opaque(T* block) {
  asm volatile("" : "+r"(block) : : "memory");
  return block;
}

// It fills the ring many times over, with frees of the block that was freed last.
void recycle() {
  for (int i = 0; i < 20'000; ++i) std::free(opaque(std::malloc(40)));
}

// It fills the table of frees many times over.
void free_distinct_blocks() {
  static std::array<void*, 50'000> blocks;
  for (void*& block : blocks) block = opaque(std::malloc(200));
  for (void* block : blocks) std::free(block);
}

// The table of frees can lose any entry to a later one, depending on the addresses. Of several
// blocks, some are certain to stay.
constexpr size_t kBlocks = 8;

void free_in_each_way() {
  std::array<void*, 4 * kBlocks> blocks{};
  for (size_t i = 0; i < blocks.size(); ++i) {
    show(blocks[i] = opaque(i / kBlocks == 1 ? operator new(40) : std::malloc(40)));
  }
  // The ring keeps a thread's first events for good.
  recycle();
  for (size_t i = 0; i < kBlocks; ++i) {
    std::free(blocks[i]);
    operator delete(blocks[kBlocks + i]);
    opaque(std::realloc(blocks[2 * kBlocks + i], kMiB));
    opaque(std::realloc(blocks[3 * kBlocks + i], 39));
  }
  recycle();
}

// The other thread replaces all its frees while the failing one is being rolled back.
void free_then_flood() {
  static std::atomic<int> step = 0;
  static volatile bool is_ready = false;
  std::thread other([] {
    void* block = opaque(std::malloc(40));
    show(block);
    std::free(block);
    step = 1;
    // The test sends this once the monitor has announced the rollback.
    std::getchar();
    free_distinct_blocks();
    is_ready = true;
  });
  while (step == 0) sched_yield();
  PTMON_CHECK(is_ready);
  other.join();
}

void fill_variables(bool overfill) {
  variables.after_zeros = variables.after_filler = 42;
  if (overfill) variables.filler.fill(1);
  show(&variables.zeros[kMiB]);
  show(&variables.after_zeros);
  show(&variables.after_filler);
  show(&constants.first);
  show(&constants.last);
}

void name_threads() {
  static std::atomic<bool> is_named = false;
  std::thread([] {
    prctl(PR_SET_NAME, "by itself");
    is_named = true;
    while (true) pause();
  }).detach();
  while (!is_named) sched_yield();
  pthread_setname_np(pthread_self(), "renamed main");
}

[[noreturn, gnu::noinline]] void abort_in_a_large_frame() {
  std::array<char, 200'000> frame;
  opaque(frame.data());
  std::abort();
}

}  // namespace

int main(int count, char** arguments) {
  std::setvbuf(stdout, nullptr, _IONBF, 0);
  std::thread([] {}).join();
  const std::string_view way = count > 1 ? arguments[1] : "";
  if (way == "frees") std::thread(free_in_each_way).join();
  if (way == "flood") return free_then_flood(), 0;
  if (way == "sparse" || way == "dense") fill_variables(way == "dense");
  if (way == "names") name_threads();
  if (way == "deep") abort_in_a_large_frame();
  if (way == "wordy") __assert_fail(std::string(2000, 'a').c_str(), "file", 1, "function");
  for (int i = 0; way == "threads" && i < 99; ++i) std::thread([] {}).join();
  for (int i = 0; i < count; ++i) std::memset(arguments[i], 'x', std::strlen(arguments[i]));
  std::abort();
}
