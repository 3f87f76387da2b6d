#include "decoder/pt/dump_trace.h"

#include <fmt/core.h>
#include <libelf.h>
#include <unistd.h>

#include <algorithm>

namespace ptmon::decoder {
namespace {

uint64_t last_seen(const Dump::Module& module) {
  return module.head.unloaded_at != 0 ? module.head.unloaded_at : format::kForever;
}

// The dump does not say when a module came, only when the one before it at those addresses went.
uint64_t loaded_after(const Dump& dump, const Dump::Module& module) {
  uint64_t time = 0;
  for (const Dump::Module& other : dump.modules) {
    const bool is_same =
        other.head.build_id == module.head.build_id && other.head.bias == module.head.bias;
    if (!is_same && last_seen(other) < last_seen(module) && other.head.begin < module.head.end &&
        module.head.begin < other.head.end)
      time = std::max(time, other.head.unloaded_at);
  }
  return time;
}

}  // namespace

DumpTrace::DumpTrace(Snapshot& snapshot)
    : dump_(snapshot.dump()), setup_(dump_.trace_setup.value_or(format::TraceSetup())) {
  trace_.processor = setup_.processor;
  trace_.processor.mtc_period &= 0xf;
  trace_.clock = pt::Clock::through(dump_.clock);
  for (const format::TracePause& pause : dump_.trace_pauses)
    trace_.pauses.push_back({pause.begin, pause.end});
  for (const auto& [number, recorded] : dump_.traces) {
    const auto thread = dump_.threads.find(number);
    if (thread == dump_.threads.end() || recorded.bytes.empty()) continue;
    pt::Stream& stream = trace_.streams.emplace_back();
    // With a byte to spare, since libipt can read one past the end.
    stream.bytes.reserve(recorded.bytes.size() + 1);
    stream.bytes.assign(recorded.bytes.begin(), recorded.bytes.end());
    stream.tid = thread->second.head.tid;
    stream.last_tsc = dump_.clock.empty() ? 0 : dump_.clock.back().tsc;
    stream.has_wrapped = recorded.head.has_wrapped != 0;
    trace_.process_of[stream.tid] = dump_.process.pid;
  }
  add_mappings(snapshot);
}

std::string DumpTrace::save_vdso(const x86::Image& image) {
  size_t size = 0;
  const char* contents = elf_rawfile(image.elf(), &size);
  vdso_ = {contents, size};
  vdso_descriptor_ = os::Descriptor(memfd_create("vdso", MFD_CLOEXEC));
  if (write(vdso_descriptor_.get(), contents, size) != static_cast<ssize_t>(size)) return "";
  return vdso_file_ = fmt::format("/proc/self/fd/{}", vdso_descriptor_.get());
}

void DumpTrace::add_mappings(Snapshot& snapshot) {
  std::vector<pt::Mapping> mappings;
  for (const Dump::Module& module : dump_.modules) {
    const uint64_t time = loaded_after(dump_, module);
    snapshot.set_time(last_seen(module));
    const symbols::Binary* binary = snapshot.binary_at(module.head.begin);
    if (binary == nullptr) {
      mappings.push_back({time, module.head.begin, module.head.end - module.head.begin, 0, ""});
      continue;
    }
    const std::string file = module.head.role == format::ModuleRole::kVdso
                                 ? save_vdso(binary->image())
                                 : binary->path().string();
    for (const auto& [range, offset] : binary->image().code_segments()) {
      const uint64_t skew = offset % os::kPageSize;
      mappings.push_back({time, module.head.bias + range.begin - skew,
                          range.end - range.begin + skew, offset - skew, file,
                          module.head.build_id});
    }
  }
  snapshot.set_time(format::kForever);
  std::ranges::stable_sort(mappings, {}, &pt::Mapping::time);
  trace_.programs[dump_.process.pid] = {{0, std::move(mappings)}};
}

BranchTrace DumpTrace::decode(const pt::Limits& limits) const {
  BranchTrace decoded = pt::decode(trace_, limits);
  for (const auto& [number, thread] : dump_.threads) {
    const format::Thread& head = thread.head;
    const Interval life{head.started_at, head.ended_at != 0 ? head.ended_at : format::kForever};
    for (Gap& gap : decoded.gaps) {
      if (gap.tid == head.tid)
        gap.time.begin = std::min(std::max(gap.time.begin, life.begin), gap.time.end);
    }
    const auto add = [&](uint64_t begin, uint64_t end) {
      const Interval time{std::max(begin, life.begin), std::min(end, life.end)};
      if (time.begin < time.end) decoded.gaps.push_back({head.tid, time, GapCause::kUntraced});
    };
    const auto traced = dump_.traces.find(number);
    if (traced == dump_.traces.end()) {
      add(0, format::kForever);
      continue;
    }
    add(0, traced->second.head.began_at);
    for (const Interval& pause : trace_.pauses) add(pause.begin, pause.end);
    add(setup_.stopped_at, format::kForever);
  }
  std::ranges::stable_sort(decoded.gaps, {}, [](const Gap& gap) { return gap.time.begin; });
  return decoded;
}

}  // namespace ptmon::decoder
