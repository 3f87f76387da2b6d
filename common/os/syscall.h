// System calls that leave errno alone, are no cancellation points, and cannot be interposed.
// They return the negated error number. Everything here is signal-safe.
#pragma once

#include <fcntl.h>
#include <linux/futex.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <ctime>
#include <type_traits>
#include <utility>

namespace ptmon::os {

inline constexpr uint64_t kMicrosecond = 1000;
inline constexpr uint64_t kMillisecond = 1000 * kMicrosecond;
inline constexpr uint64_t kSecond = 1000 * kMillisecond;
inline constexpr size_t kPageSize = 4096;

template <typename T>
long syscall_word(T value) {
  if constexpr (std::is_null_pointer_v<T>) {
    return 0;
  } else if constexpr (std::is_pointer_v<T>) {
    return reinterpret_cast<long>(value);
  } else {
    return static_cast<long>(value);
  }
}

// Makes the call, whatever the gate would say.
inline long enter_kernel(long number, const std::array<long, 6>& words) {
  register long r10 asm("r10") = words[3];
  register long r8 asm("r8") = words[4];
  register long r9 asm("r9") = words[5];
  asm volatile("syscall"
               : "+a"(number)
               : "D"(words[0]), "S"(words[1]), "d"(words[2]), "r"(r10), "r"(r8), "r"(r9)
               : "rcx", "r11", "memory");
  return number;
}

// Every call of `sys` goes through this. The library puts a check of the host's seccomp filters
// here.
inline constinit std::atomic<long (*)(long, const std::array<long, 6>&)> gate = enter_kernel;

template <typename... Arguments>
long sys(long number, Arguments... arguments) {
  return gate.load(std::memory_order_relaxed)(number, {syscall_word(arguments)...});
}

inline uint32_t process_id() { return static_cast<uint32_t>(sys(SYS_getpid)); }
inline uint32_t thread_id() { return static_cast<uint32_t>(sys(SYS_gettid)); }

// By the call that glibc uses, so that a seccomp filter which was made for the host allows it.
inline long status_of(int descriptor, struct stat& status) {
  return descriptor < 0 ? -EBADF : sys(SYS_newfstatat, descriptor, "", &status, AT_EMPTY_PATH);
}

// The library changes it where the fine clock is forbidden.
inline constinit std::atomic<clockid_t> monotonic_clock = CLOCK_MONOTONIC;

inline uint64_t read_clock(clockid_t clock) {
  timespec time{};
  // The vDSO has no CPU clocks, so libc would make this call past the gate.
  if (clock < 0 || clock == CLOCK_PROCESS_CPUTIME_ID || clock == CLOCK_THREAD_CPUTIME_ID) {
    sys(SYS_clock_gettime, clock, &time);
  } else {
    clock_gettime(clock, &time);
  }
  return static_cast<uint64_t>(time.tv_sec) * kSecond + static_cast<uint64_t>(time.tv_nsec);
}
inline uint64_t now() { return read_clock(monotonic_clock.load(std::memory_order_relaxed)); }

inline timespec to_timespec(uint64_t nanoseconds) {
  return {static_cast<time_t>(nanoseconds / kSecond), static_cast<long>(nanoseconds % kSecond)};
}

inline void sleep_for(uint64_t nanoseconds) {
  const timespec span = to_timespec(nanoseconds);
  sys(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, &span, nullptr);
}

// Waits until `done(word)`, for at most `limit`. Whoever changes the word calls wake_all.
template <typename Predicate>
bool wait_until(const std::atomic<uint32_t>& word, uint64_t limit, Predicate done) {
  const uint64_t deadline = now() + limit;
  while (true) {
    const uint32_t seen = word.load(std::memory_order_acquire);
    if (done(seen)) return true;
    const uint64_t time = now();
    if (time >= deadline) return false;
    const timespec span = to_timespec(deadline - time);
    sys(SYS_futex, &word, FUTEX_WAIT_PRIVATE, seen, &span);
  }
}
inline void wake_all(const std::atomic<uint32_t>& word) {
  sys(SYS_futex, &word, FUTEX_WAKE_PRIVATE, INT32_MAX);
}

// Zeroed pages that take memory only once touched, or null.
inline std::byte* map_pages(size_t size) {
  const long address = sys(SYS_mmap, nullptr, size, PROT_READ | PROT_WRITE,
                           MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  return address < 0 ? nullptr : reinterpret_cast<std::byte*>(address);
}

// Owns a descriptor, or holds the negated error number of the call that failed to make one.
class Descriptor {
 public:
  explicit Descriptor(long result) : result_(static_cast<int>(result)) {}
  Descriptor(Descriptor&& other) noexcept : result_(other.release()) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(result_, other.result_);
    return *this;
  }
  ~Descriptor() {
    if (valid()) sys(SYS_close, result_);
  }

  [[nodiscard]] bool valid() const { return result_ >= 0; }
  [[nodiscard]] int get() const { return result_; }
  [[nodiscard]] int error() const { return valid() ? 0 : -result_; }
  int release() { return std::exchange(result_, -1); }

 private:
  int result_;
};

}  // namespace ptmon::os
