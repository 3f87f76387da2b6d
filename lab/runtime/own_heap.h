// Serves libc while it allocates on the library's behalf. A block that went through the program's
// heap would leave a hole there, and an overflow would then hit another neighbour than it does
// without us.
#pragma once

#include <array>
#include <cstddef>

namespace ptmon::lab::runtime {

// For the calling thread, while it exists. It starts zeroed, and nothing is given out twice.
class OwnHeap {
 public:
  OwnHeap() { current = this; }
  OwnHeap(const OwnHeap&) = delete;
  OwnHeap& operator=(const OwnHeap&) = delete;
  ~OwnHeap() { current = nullptr; }

  [[gnu::tls_model("initial-exec")]] static inline constinit thread_local OwnHeap* current =
      nullptr;

  // Null when it is full. No caller needs the contents of a block that it has outgrown.
  void* allocate(size_t size) {
    const size_t count = size / sizeof(std::max_align_t) + 1;
    if (count > storage_.size() - used_) return nullptr;
    used_ += count;
    return &storage_[used_ - count];
  }

 private:
  std::array<std::max_align_t, 96> storage_{};
  size_t used_ = 0;
};

}  // namespace ptmon::lab::runtime
