#include "common/os/sample_tap.h"

#include <linux/perf_event.h>

#include <algorithm>
#include <cerrno>

namespace ptmon::os {
namespace {

constexpr size_t kRingBytes = 2 * kPageSize;

// A sample's words. One of cycles has registers in place of the last three.
enum Word : size_t { kId, kInstruction, kTime, kAddress, kWeight, kDataSource };

perf_event_attr attributes_of(const SampledEvent& event, const EventCode& code) {
  perf_event_attr attributes{};
  code.copy_to(attributes);
  attributes.exclude_kernel = event.can_exclude_kernel ? 1 : 0;
  // IBS filters in software, and then knows no hypervisor.
  attributes.exclude_hv = event.what != Sampled::kAnyOperation ? 1 : 0;
  return attributes;
}

perf_event_attr sampling_attributes(const SampledEvent& event, uint64_t period) {
  perf_event_attr attributes = attributes_of(event, event.code);
  attributes.sample_period = event.usable_period(period);
  attributes.precise_ip = event.precision & 3U;
  attributes.sample_type = PERF_SAMPLE_IDENTIFIER | PERF_SAMPLE_IP | PERF_SAMPLE_TIME;
  if (event.what == Sampled::kCycles) {
    attributes.sample_type |= PERF_SAMPLE_REGS_USER;
    attributes.sample_regs_user = kSampledRegisters;
  } else {
    attributes.sample_type |= PERF_SAMPLE_ADDR | PERF_SAMPLE_WEIGHT | PERF_SAMPLE_DATA_SRC;
  }
  return attributes;
}

format::PmuSample sample_of(Sampled what, std::span<const uint64_t> words) {
  format::PmuSample sample{
      .registers = {}, .time = words[kTime], .instruction = words[kInstruction]};
  if (what == Sampled::kCycles) {
    sample.registers = sampled_registers(words.subspan(kAddress));
    return sample;
  }
  const perf_mem_data_src source{words[kDataSource]};
  sample.address = words[kAddress];
  sample.weight = words[kWeight];
  // The event for contended loads does not say so in its samples.
  sample.is_contended =
      what == Sampled::kContendedLoads || (source.mem_snoop & PERF_MEM_SNOOP_HITM) != 0 ? 1 : 0;
  if (what == Sampled::kStores || (source.mem_op & PERF_MEM_OP_STORE) != 0) {
    sample.op = format::SampledOp::kStore;
  } else if (what != Sampled::kAnyOperation || (source.mem_op & PERF_MEM_OP_LOAD) != 0) {
    sample.op = format::SampledOp::kLoad;
  }
  return sample;
}

}  // namespace

void EventCode::copy_to(perf_event_attr& attributes) const {
  attributes.type = type;
  attributes.config = config[0];
  attributes.config1 = config[1];
  attributes.config2 = config[2];
}

uint64_t SampledEvent::usable_period(uint64_t period) const {
  constexpr uint64_t kIbsStep = 16;
  constexpr uint64_t kShortestIbsPeriod = 0x90;
  if (what != Sampled::kAnyOperation) return period | 1;
  return std::max((period / kIbsStep | 1) * kIbsStep, kShortestIbsPeriod);
}

int SampleTap::add(const SampledEvent& event, uint32_t tid, uint64_t period) {
  if (count_ == counters_.size()) return ENOSPC;
  Descriptor leader(-1);
  if (event.leader) {
    perf_event_attr attributes = attributes_of(event, *event.leader);
    leader = open_event(attributes, tid);
    if (!leader.valid()) return leader.error();
  }
  perf_event_attr attributes = sampling_attributes(event, period);
  Descriptor opened = open_event(attributes, tid, leader.get());
  if (!opened.valid()) return opened.error();
  if (count_ == 0) {
    if (const int error = ring_.map(opened.get(), kRingBytes); error != 0) return error;
  } else if (!redirect(opened.get(), counters_[0].descriptor)) {
    return EINVAL;
  }
  allow_samples(opened.get(), kAllowance);
  if (leader.valid()) enable(leader.get());
  const uint64_t id = event_id(opened.get());
  counters_[count_++] = {opened.release(), leader.release(), id, 0, event.what};
  return 0;
}

void SampleTap::close() {
  ring_.unmap();
  for (const Counter& counter : std::span(counters_).first(std::exchange(count_, 0))) {
    sys(SYS_close, counter.descriptor);
    if (counter.leader >= 0) sys(SYS_close, counter.leader);
  }
}

void SampleTap::set_period(size_t event, uint64_t period) const {
  if (event < count_) os::set_period(counters_[event].descriptor, period);
}

void SampleTap::top_up() {
  for (Counter& counter : std::span(counters_).first(count_)) {
    if (counter.taken >= kAllowance / 2)
      allow_samples(counter.descriptor, std::exchange(counter.taken, 0));
  }
}

std::optional<size_t> SampleTap::take(format::PmuSample& sample) {
  std::array<uint64_t, kAddress + 1 + format::kRegisterCount> words{};
  while (ring_.take_words(words)) {
    for (size_t event = 0; event < count_; ++event) {
      if (counters_[event].id != words[kId]) continue;
      ++counters_[event].taken;
      sample = sample_of(counters_[event].what, words);
      return event;
    }
  }
  return std::nullopt;
}

}  // namespace ptmon::os
