#include "common/os/perf_event.h"

#include <linux/hw_breakpoint.h>
#include <linux/perf_event.h>

#include <algorithm>
#include <cstring>

namespace ptmon::os {
namespace {

using format::Register;

// The kernel writes registers in the order of their bits in the mask.
constexpr std::array<Register, format::kRegisterCount> kRegisterOrder{
    format::kRax, format::kRbx, format::kRcx, format::kRdx, format::kRsi, format::kRdi,
    format::kRbp, format::kRsp, format::kRip, format::kR8,  format::kR9,  format::kR10,
    format::kR11, format::kR12, format::kR13, format::kR14, format::kR15};

constexpr size_t kCheckpointBytes = 2 * kPageSize;
constexpr size_t kWord = sizeof(uint64_t);

Descriptor open_with_registers(perf_event_attr& attributes, uint32_t tid, uint32_t stack_bytes) {
  attributes.sample_type =
      PERF_SAMPLE_IDENTIFIER | PERF_SAMPLE_TIME | PERF_SAMPLE_REGS_USER | PERF_SAMPLE_STACK_USER;
  attributes.sample_regs_user = kSampledRegisters;
  attributes.sample_stack_user = stack_bytes;
  attributes.exclude_kernel = 1;
  attributes.exclude_hv = 1;
  return open_event(attributes, tid);
}

uint32_t breakpoint_type(format::WatchMode mode) {
  switch (mode) {
    case format::WatchMode::kWriteOnly: return HW_BREAKPOINT_W;
    case format::WatchMode::kExecute: return HW_BREAKPOINT_X;
    default: return HW_BREAKPOINT_RW;
  }
}

perf_event_attr breakpoint_attributes(uint64_t address, uint8_t length, format::WatchMode mode) {
  perf_event_attr attributes{};
  attributes.type = PERF_TYPE_BREAKPOINT;
  attributes.bp_type = breakpoint_type(mode);
  attributes.bp_addr = address;
  attributes.bp_len = mode == format::WatchMode::kExecute ? sizeof(long) : length;
  attributes.sample_period = 1;
  return attributes;
}

perf_event_mmap_page* control_page(std::byte* pages) {
  return reinterpret_cast<perf_event_mmap_page*>(pages);
}

}  // namespace

format::Registers sampled_registers(std::span<const uint64_t> words) {
  format::Registers registers;
  if (words.size() <= kRegisterOrder.size() || words[0] == PERF_SAMPLE_REGS_ABI_NONE)
    return registers;
  for (size_t i = 0; i < kRegisterOrder.size(); ++i) registers.set(kRegisterOrder[i], words[i + 1]);
  return registers;
}

Descriptor open_event(perf_event_attr& attributes, uint32_t tid, int leader) {
  attributes.size = sizeof attributes;
  attributes.disabled = 1;
  attributes.use_clockid = 1;
  attributes.clockid = CLOCK_MONOTONIC;
  return Descriptor(sys(SYS_perf_event_open, &attributes, tid, -1, leader, PERF_FLAG_FD_CLOEXEC));
}

Descriptor open_timer(uint32_t tid, uint64_t period, uint32_t stack_bytes) {
  perf_event_attr attributes{};
  attributes.type = PERF_TYPE_SOFTWARE;
  attributes.config = PERF_COUNT_SW_TASK_CLOCK;
  attributes.sample_period = period;
  return open_with_registers(attributes, tid, stack_bytes);
}

Descriptor open_breakpoint(uint32_t tid, uint64_t address, uint8_t length, format::WatchMode mode,
                           uint32_t wake_after) {
  perf_event_attr attributes = breakpoint_attributes(address, length, mode);
  attributes.wakeup_events = wake_after;
  return open_with_registers(attributes, tid, kHitStackBytes);
}

// Written backward into a read-only ring, the latest record is always the one at the head.
int open_checkpoint(uint32_t tid, uint64_t address, std::byte*& pages) {
  perf_event_attr attributes = breakpoint_attributes(address, 0, format::WatchMode::kExecute);
  attributes.write_backward = 1;
  const Descriptor event = open_with_registers(attributes, tid, 0);
  if (!event.valid()) return event.error();
  const long mapped =
      sys(SYS_mmap, nullptr, kCheckpointBytes, PROT_READ, MAP_SHARED, event.get(), 0);
  if (mapped < 0) return static_cast<int>(-mapped);
  pages = reinterpret_cast<std::byte*>(mapped);
  enable(event.get());
  return 0;
}

void close_checkpoint(std::byte* pages) { sys(SYS_munmap, pages, kCheckpointBytes); }

format::Registers read_checkpoint(const std::byte* pages) {
  const uint64_t head = __atomic_load_n(
      &reinterpret_cast<const perf_event_mmap_page*>(pages)->data_head, __ATOMIC_ACQUIRE);
  // The header, the id and the time come before the ABI and the registers.
  std::array<uint64_t, 4 + format::kRegisterCount> words{};
  for (size_t i = 0; i < words.size(); ++i)
    std::memcpy(&words[i], pages + kPageSize + (head + i * kWord) % kPageSize, kWord);
  if (static_cast<uint32_t>(words[0]) != PERF_RECORD_SAMPLE) return {};
  return sampled_registers(std::span(words).subspan(3));
}

bool allow_samples(int event, uint32_t count) {
  return sys(SYS_ioctl, event, PERF_EVENT_IOC_REFRESH, count) == 0;
}

bool enable(int event) { return sys(SYS_ioctl, event, PERF_EVENT_IOC_ENABLE, 0) == 0; }

void disable(int event) { sys(SYS_ioctl, event, PERF_EVENT_IOC_DISABLE, 0); }

void set_period(int event, uint64_t period) {
  sys(SYS_ioctl, event, PERF_EVENT_IOC_PERIOD, &period);
}

bool redirect(int event, int ring_owner) {
  return sys(SYS_ioctl, event, PERF_EVENT_IOC_SET_OUTPUT, ring_owner) == 0;
}

uint64_t event_id(int event) {
  uint64_t id = 0;
  sys(SYS_ioctl, event, PERF_EVENT_IOC_ID, &id);
  return id;
}

int PerfRing::map(int event, size_t data_bytes) {
  const long address =
      sys(SYS_mmap, nullptr, kPageSize + data_bytes, PROT_READ | PROT_WRITE, MAP_SHARED, event, 0);
  if (address < 0) return static_cast<int>(-address);
  pages_ = reinterpret_cast<std::byte*>(address);
  data_bytes_ = data_bytes;
  return 0;
}

void PerfRing::unmap() {
  if (pages_ != nullptr) sys(SYS_munmap, std::exchange(pages_, nullptr), kPageSize + data_bytes_);
}

uint64_t PerfRing::head() const {
  return __atomic_load_n(&control_page(pages_)->data_head, __ATOMIC_ACQUIRE);
}

uint64_t PerfRing::tail() const { return control_page(pages_)->data_tail; }

void PerfRing::copy(uint64_t position, void* to, size_t size) const {
  const std::byte* data = pages_ + kPageSize;
  const size_t start = position % data_bytes_;
  const size_t before_wrap = std::min(size, data_bytes_ - start);
  std::memcpy(to, data + start, before_wrap);
  std::memcpy(static_cast<std::byte*>(to) + before_wrap, data, size - before_wrap);
}

uint64_t PerfRing::word(uint64_t position) const {
  uint64_t value = 0;
  copy(position, &value, sizeof value);
  return value;
}

void PerfRing::skip_record() {
  perf_event_header header{};
  copy(tail(), &header, sizeof header);
  const uint64_t next = header.size == 0 ? head() : tail() + header.size;
  __atomic_store_n(&control_page(pages_)->data_tail, next, __ATOMIC_RELEASE);
}

bool PerfRing::skip_to_sample() {
  for (; pages_ != nullptr && tail() < head(); skip_record()) {
    if (static_cast<uint32_t>(word(tail())) == PERF_RECORD_SAMPLE) return true;
  }
  return false;
}

bool PerfRing::take_words(std::span<uint64_t> words) {
  if (!skip_to_sample()) return false;
  copy(tail() + kWord, words.data(), words.size_bytes());
  skip_record();
  return true;
}

uint64_t PerfRing::next_time() {
  return skip_to_sample() ? word(tail() + 2 * kWord) : format::kForever;
}

bool PerfRing::take(PerfSample& sample, std::span<std::byte> stack) {
  if (next_time() == format::kForever) return false;
  uint64_t position = tail();
  const auto next_word = [&] { return word(position += kWord); };
  sample = {};
  sample.event_id = next_word();
  sample.time = next_word();
  if (next_word() != PERF_SAMPLE_REGS_ABI_NONE) {
    for (const Register number : kRegisterOrder) sample.registers.set(number, next_word());
  }
  if (const uint64_t reserved = next_word(); reserved > 0 && !stack.empty()) {
    const uint64_t filled = word(position + kWord + reserved);
    sample.stack_size = static_cast<uint32_t>(std::min({reserved, filled, stack.size()}));
    copy(position + kWord, stack.data(), sample.stack_size);
  }
  skip_record();
  return true;
}

bool PerfRing::is_nearly_full() const {
  constexpr size_t kLargestRecord = kHitStackBytes + 256;
  return pages_ != nullptr && head() - tail() + kLargestRecord > data_bytes_;
}

}  // namespace ptmon::os
