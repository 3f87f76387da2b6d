// The memory and the stack that a search runs on. It is mapped at the first failure, so until then
// recovery costs nothing. Signal-safe.
#pragma once

#include "collector/host/scopes.h"
#include "collector/host/short_lock.h"
#include "recovery/loaded_code.h"
#include "recovery/search.h"

namespace ptmon::collector {

// The code that detours and probes have overwritten. Only a user of the workspace adds to a list.
template <size_t Capacity>
struct Patches {
  std::array<recovery::Code::Patch, Capacity> items;
  std::atomic<size_t> count = 0;

  [[nodiscard]] std::span<const recovery::Code::Patch> used() const {
    return std::span(items).first(count);
  }
};
inline constinit Patches<32> patches{};
inline constinit Patches<4096> probe_patches{};

recovery::LoadedCode loaded_code();

class SearchWorkspace {
 public:
  // Runs work() on the workspace's stack, one thread at a time, if it can.
  template <typename Work>
  void run(Work work) {
    const ShortLock::Guard guard(lock_, 2 * os::kSecond);
    if (!guard || !map()) return;
    run_on_stack(memory_ + kStackBytes, work);
    used_at_ = os::now();
  }

  // The same for work(search, code).
  template <typename Work>
  void use(Work work) {
    run([&] {
      recovery::LoadedCode code = loaded_code();
      recovery::Search& search = *new (memory_ + kStackBytes) recovery::Search;
      search.start(code);
      work(search, code);
    });
  }

  // Runs work() on the caller's own stack, while no search reads the code. False if one did for
  // too long.
  template <typename Work>
  static bool between_searches(Work work) {
    const ShortLock::Guard guard(lock_, 2 * os::kSecond);
    if (guard) work();
    return static_cast<bool>(guard);
  }

  // Gives the pages back if no search has run for a while.
  void shrink();

 private:
  static constexpr size_t kStackBytes = 512UL * 1024;
  static constexpr size_t kBytes = kStackBytes + sizeof(recovery::Search);

  bool map();

  static constinit ShortLock lock_;
  std::byte* memory_ = nullptr;
  std::atomic<uint64_t> used_at_ = 0;
};

inline constinit SearchWorkspace search_workspace;

}  // namespace ptmon::collector
