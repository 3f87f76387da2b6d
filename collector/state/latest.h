#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

namespace ptmon::collector {

// The latest N of a series, in memory that starts zeroed.
template <typename T, size_t N>
struct Latest {
  std::array<T, N> items;
  uint64_t count;

  [[nodiscard]] uint64_t oldest() const { return count < N ? 0 : count - N; }
  [[nodiscard]] bool full() const { return count >= N; }
  T& operator[](uint64_t sequence) { return items[sequence % N]; }
  T& newest() { return (*this)[count - 1]; }
  T& add() { return (*this)[count++]; }
};

}  // namespace ptmon::collector
