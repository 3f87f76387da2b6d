#include "tests/support/machine/perf_event.h"

#include <fcntl.h>
#include <linux/hw_breakpoint.h>
#include <unistd.h>

#include <algorithm>

#include "common/os/syscall.h"

namespace ptmon::testing {
namespace {

constexpr size_t kFileBytes = size_t{80} << 20;

// A step takes as long as so many instructions would.
constexpr uint64_t kEventsInStep = 2'048;
// A sample at every step would use up an allowance on the way back from the ioctl that grants it.
constexpr uint64_t kShortestPeriod = 7 * kEventsInStep;

PtOptions options_of(uint64_t config) {
  const auto field = [&](unsigned low, unsigned bits) {
    return config >> low & ((1U << bits) - 1);
  };
  PtOptions options{.psb_period = size_t{2048} << field(24, 4),
                    .compresses_returns = field(11, 1) == 0,
                    .mtc_period = {},
                    .defers_tips = true};
  if (field(9, 1) != 0) options.mtc_period = field(14, 4);
  if (field(1, 1) != 0) options.cycles_per_cyc = uint64_t{1} << field(19, 4) >> 1;
  return options;
}

}  // namespace

PerfEvent::PerfEvent(const std::filesystem::path& file, Kind event_kind,
                     const perf_event_attr& given, uint32_t thread, uint64_t number)
    : kind(event_kind), tid(thread), id(number), attributes(given) {
  const os::Descriptor opened(open(file.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
  if (ftruncate(opened.get(), kFileBytes) != 0)
    throw std::runtime_error("cannot make " + file.string());
  pages_ = static_cast<std::byte*>(
      mmap(nullptr, kFileBytes, PROT_READ | PROT_WRITE, MAP_SHARED, opened.get(), 0));
  if (kind == Kind::kTrace) encoder_.emplace(options_of(attributes.config));
}

PerfEvent::~PerfEvent() { munmap(pages_, kFileBytes); }

void PerfEvent::enable(uint64_t tsc) {
  if (!std::exchange(is_enabled_, true)) see_return_from_kernel(tsc);
}

// As on hardware, the head is brought up to date only here, and goes past the ring's size.
void PerfEvent::disable() {
  if (!std::exchange(is_enabled_, false) || !encoder_ || aux_bytes == 0) return;
  see_interrupt(next_, tsc_);
  control().aux_head = flushed_ % aux_bytes + aux_bytes;
}

void PerfEvent::flush_trace() {
  for (; encoder_ && flushed_ < encoder_->bytes().size(); ++flushed_)
    pages_[control().aux_offset + flushed_ % aux_bytes] = std::byte{encoder_->bytes()[flushed_]};
}

void PerfEvent::enter_kernel() {
  if (encoder_) encoder_->tick(time(encoder_->tsc_of_next_mtc()));
  flush_trace();
}

void PerfEvent::see_interrupt(uint64_t next, uint64_t tsc) {
  if (!encoder_ || aux_bytes == 0) return;
  encoder_->tick(time(tsc));
  encoder_->interrupt(next);
  enter_kernel();
}

void PerfEvent::see_return_from_kernel(uint64_t tsc) {
  if (encoder_ && aux_bytes != 0) encoder_->switch_in(time(tsc));
}

bool PerfEvent::trace(const Step& step) {
  const auto is_traced = [&](uint64_t address) {
    return filters.empty() ||
           std::any_of(filters.begin(), filters.end(),
                       [&](const x86::Range& range) { return range.contains(address); });
  };
  if (!encoder_ || aux_bytes == 0 || !is_traced(step.instruction.address)) return false;
  next_ = step.after.pc();
  if (is_traced(next_)) {
    encoder_->execute(step.instruction, next_, time(step.tsc));
  } else {
    encoder_->leave(step.instruction, next_, time(step.tsc));
  }
  if (step.instruction.operation == x86::Operation::kSystemCall || !is_traced(next_))
    enter_kernel();
  flush_trace();
  return true;
}

bool PerfEvent::counts(const Step& step, bool is_contended) const {
  const x86::Instruction& instruction = step.instruction;
  const bool loads = step.data_address != 0 && instruction.load() != nullptr;
  const bool stores = step.data_address != 0 && instruction.store() != nullptr;
  if (kind == Kind::kLoads || kind == Kind::kContendedLoads)
    return loads && (kind == Kind::kLoads || is_contended);
  if (kind == Kind::kStores) return stores;
  if (kind != Kind::kBreakpoint) return kind != Kind::kSilent;
  return (stores || (loads && attributes.bp_type == HW_BREAKPOINT_RW)) &&
         x86::Range{attributes.bp_addr, attributes.bp_addr + attributes.bp_len}.overlaps(
             {step.data_address, step.data_address + instruction.access()->size});
}

bool PerfEvent::see(const Step& step, bool is_contended) {
  if (kind == Kind::kTrace) return trace(step);
  const uint64_t period = kind == Kind::kBreakpoint
                              ? attributes.sample_period
                              : std::max<uint64_t>(attributes.sample_period, kShortestPeriod);
  if (!counts(step, is_contended) || (count_ += kEventsInStep) < period) return false;
  count_ = 0;
  write_sample(step, is_contended);
  if (samples_allowed > 0 && --samples_allowed == 0) is_enabled_ = false;
  return false;
}

void PerfEvent::write_sample(const Step& step, bool is_contended) {
  using namespace format;  // NOLINT(google-build-using-namespace): the register names
  perf_mem_data_src source{};
  if (step.data_address != 0)
    source.mem_op = step.instruction.store() != nullptr ? PERF_MEM_OP_STORE : PERF_MEM_OP_LOAD;
  if (is_contended && kind != Kind::kContendedLoads) source.mem_snoop = PERF_MEM_SNOOP_HITM;
  std::vector<uint64_t> words{0};
  const auto add = [&](uint64_t field, uint64_t value) {
    if ((attributes.sample_type & field) != 0) words.push_back(value);
  };
  add(PERF_SAMPLE_IDENTIFIER, id);
  add(PERF_SAMPLE_IP, kind == Kind::kCycles ? step.after.pc() : step.instruction.address);
  add(PERF_SAMPLE_TIME, os::now());
  add(PERF_SAMPLE_ADDR, step.data_address);
  add(PERF_SAMPLE_REGS_USER, PERF_SAMPLE_REGS_ABI_64);
  for (const Register reg : {kRax, kRbx, kRcx, kRdx, kRsi, kRdi, kRbp, kRsp, kRip, kR8, kR9, kR10,
                             kR11, kR12, kR13, kR14, kR15})
    add(PERF_SAMPLE_REGS_USER, step.after.values[reg]);
  add(PERF_SAMPLE_STACK_USER, 0);
  add(PERF_SAMPLE_WEIGHT, is_contended ? 200 : 40);
  add(PERF_SAMPLE_DATA_SRC, source.val);
  const uint64_t size = words.size() * sizeof(uint64_t);
  words[0] = size << 48 | PERF_RECORD_SAMPLE;

  perf_event_mmap_page& ring = output->control();
  uint64_t head = ring.data_head;
  if (head + size - ring.data_tail > output->data_bytes) return;
  for (const uint64_t word : words)
    *reinterpret_cast<uint64_t*>(output->pages_ + os::kPageSize +
                                 std::exchange(head, head + sizeof word) % output->data_bytes) =
        word;
  __atomic_store_n(&ring.data_head, head, __ATOMIC_RELEASE);
}

}  // namespace ptmon::testing
