// A timer and breakpoints, each on one thread of this process, and the ring that any event's
// samples come through. Nothing here allocates.
#pragma once

#include <cstdint>

#include "common/format/dump.h"
#include "common/os/syscall.h"

struct perf_event_attr;

namespace ptmon::os {

// For `sample_regs_user`: every general register and the pc.
inline constexpr uint64_t kSampledRegisters = 0xff01ff;

// From the words of a sample, which begin with the ABI.
format::Registers sampled_registers(std::span<const uint64_t> words);

// Disabled, and with the clock of the dump.
Descriptor open_event(perf_event_attr& attributes, uint32_t tid, int leader = -1);

// Enough to unwind from memcpy or std::atomic to the user's frame.
inline constexpr uint32_t kHitStackBytes = 512;

// A disabled timer that samples the registers after each `period` of the thread's CPU time.
Descriptor open_timer(uint32_t tid, uint64_t period, uint32_t stack_bytes = 0);

// A disabled breakpoint. It wakes the reader of its ring after each `wake_after` hits.
Descriptor open_breakpoint(uint32_t tid, uint64_t address, uint8_t length, format::WatchMode mode,
                           uint32_t wake_after);

// A breakpoint that keeps only the registers of its latest hit, so nobody has to drain it. The
// mapping keeps the event alive. Returns an error number, or 0 and the pages.
int open_checkpoint(uint32_t tid, uint64_t address, std::byte*& pages);
void close_checkpoint(std::byte* pages);
// No registers if there has been no hit. Only for the thread that it is on.
format::Registers read_checkpoint(const std::byte* pages);

// Enables an event for `count` more samples. The kernel enforces the limit, so a hot location
// cannot outrun the governor. A breakpoint that has reached it stays stopped: open a new one.
bool allow_samples(int event, uint32_t count);
bool enable(int event);
void disable(int event);
void set_period(int event, uint64_t period);
bool redirect(int event, int ring_owner);
uint64_t event_id(int event);

struct PerfSample {
  uint64_t event_id = 0;
  uint64_t time = 0;
  format::Registers registers;
  uint32_t stack_size = 0;
};

// The reading end of an event's ring. It is plain data, so that it can live in state that is never
// torn down: call unmap. Reading is signal-safe, for one reader at a time.
class PerfRing {
 public:
  // Returns 0 or an error number.
  int map(int event, size_t data_bytes = 32UL * 1024);
  void unmap();
  [[nodiscard]] bool is_mapped() const { return pages_ != nullptr; }

  // Takes as much of the oldest sample as fits, from after its header.
  bool take_words(std::span<uint64_t> words);

  // The rest is for timers and breakpoints. The time of the oldest unread sample, or kForever.
  uint64_t next_time();

  // Takes the oldest sample, and as much of its stack as fits.
  bool take(PerfSample& sample, std::span<std::byte> stack);

  // Whether the kernel may have lacked room for a sample.
  [[nodiscard]] bool is_nearly_full() const;

 private:
  [[nodiscard]] uint64_t head() const;
  [[nodiscard]] uint64_t tail() const;
  void copy(uint64_t position, void* to, size_t size) const;
  [[nodiscard]] uint64_t word(uint64_t position) const;
  void skip_record();
  bool skip_to_sample();

  std::byte* pages_ = nullptr;
  size_t data_bytes_ = 0;
};

}  // namespace ptmon::os
