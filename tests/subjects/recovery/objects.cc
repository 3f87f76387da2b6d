// C++ failures, of which a rollback must survive the first few and refuse the rest.

#include <array>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <stdexcept>
#include <thread>
#include <vector>

#include "tests/subjects/recovery/late_write.h"

struct Codec {
  virtual ~Codec() = default;
  virtual long block_size() { return 512; }
};

std::shared_mutex registry_lock;
std::unique_ptr<Codec> codec;
std::vector<long> sizes;
Codec* volatile retired;
long* volatile limit;
volatile long errors;
void (*on_start)();

OPAQUE long block_size_of(Codec* chosen) { return chosen->block_size(); }

OPAQUE void parse(long text) {
  if (text == 0) throw std::invalid_argument("empty");
}

namespace {

void write_late() {
  const std::unique_lock writing(registry_lock);
  codec = std::make_unique<Codec>();
  sizes = {3, 5};
  limit = sizes.data();
  on_start = [] { errors = 7; };
}

long virtual_call() { return block_size_of(codec.get()) + 1; }

long under_shared_lock() {
  const std::shared_lock reading(registry_lock);
  return sizes[1];
}

long after_new() {
  const std::unique_ptr<volatile long[]> block(new long[4]);
  block.get()[0] = *limit;
  return block.get()[0];
}

long assertion_in_a_thread() {
  static long seen = 0;
  std::thread([] {
    assert(limit != nullptr);
    seen = 1;
  }).join();
  return seen;
}

long tail_call_in_a_thread() {
  std::thread([] { on_start(); }).join();
  return errors;
}

long deleted_object() {
  retired = new Codec;
  delete retired;
  return block_size_of(retired) + 1;
}

// Only the exception table shows that the handler leads to the read.
long store_in_handler() {
  const long* chosen = nullptr;
  try {
    parse(errors);
    chosen = limit;
  } catch (const std::invalid_argument&) {
    chosen = limit;
    errors = errors + 1;
  }
  return *chosen + errors;
}

}  // namespace

int main(int, char** arguments) {
  const std::array<late_case, 8> cases{{USE(assertion_in_a_thread),
                                        USE(tail_call_in_a_thread),

                                        USE(virtual_call),
                                        USE(under_shared_lock),
                                        USE(after_new),
                                        USE(deleted_object),
                                        USE(store_in_handler),
                                        {}}};
  return run_late_case(cases.data(), write_late, arguments);
}
