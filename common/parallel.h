// Sharing work among the cores that this process may use. Not for the library.
#pragma once

#include <sched.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <future>
#include <optional>
#include <utility>
#include <vector>

namespace ptmon {

// A worker that shares out work in its turn has only its own part of the cores. 0 outside a worker.
inline thread_local size_t cores_of_worker = 0;

inline size_t usable_cores() {
  if (cores_of_worker != 0) return cores_of_worker;
  cpu_set_t allowed;
  return sched_getaffinity(0, sizeof allowed, &allowed) == 0
             ? static_cast<size_t>(CPU_COUNT(&allowed))
             : std::max(std::thread::hardware_concurrency(), 1U);
}

inline size_t workers_for(size_t items, size_t most = SIZE_MAX) {
  return std::max<size_t>(std::min({usable_cores(), items, most}), 1);
}

// Calls `work` with each number below `workers`, all at once. When all have ended, it throws what
// one of them threw.
template <typename Work>
void run_workers(size_t workers, const Work& work) {
  struct Share {
    size_t before;
    ~Share() { cores_of_worker = before; }
  };
  const auto run = [&, cores = std::max<size_t>(usable_cores() / workers, 1)](size_t worker) {
    const Share share{std::exchange(cores_of_worker, cores)};
    work(worker);
  };
  std::vector<std::future<void>> others;
  for (size_t worker = 1; worker < workers; ++worker)
    others.push_back(std::async(std::launch::async, run, worker));
  run(0);
  for (std::future<void>& other : others) other.get();
}

// Hands each number below a count to one of the workers.
class Indexes {
 public:
  explicit Indexes(size_t count) : count_(count) {}

  std::optional<size_t> take() {
    const size_t index = next_++;
    return index < count_ ? std::optional(index) : std::nullopt;
  }

 private:
  size_t count_;
  std::atomic<size_t> next_ = 0;
};

template <typename Work>
void for_each_index(size_t count, const Work& work) {
  Indexes indexes(count);
  run_workers(workers_for(count), [&](size_t) {
    while (const auto index = indexes.take()) work(*index);
  });
}

}  // namespace ptmon
