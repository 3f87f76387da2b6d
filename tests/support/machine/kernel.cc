#include "tests/support/machine/kernel.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/resource.h>

#include <algorithm>
#include <bit>

#include "common/hardware/event_source.h"
#include "tests/support/machine/event_rules.h"
#include "tests/support/machine/tracee.h"

namespace ptmon::testing {
namespace {

namespace fs = std::filesystem;
using Kind = PerfEvent::Kind;

constexpr uint64_t kStepsBetweenInterrupts = 701;

// The rings are plain files, so the real limit has no bearing. Less may turn out to be left.
constexpr rlim_t kPromisedLockedBytes = 256 << 20;

// Below the red zone, where the thread keeps nothing.
uint64_t place_path(uint32_t tid, const user_regs_struct& registers, const std::string& path) {
  const uint64_t address = registers.rsp - 256 - path.size();
  write_tracee(static_cast<pid_t>(tid), address, path.c_str(), path.size() + 1);
  return address;
}

}  // namespace

Kernel::Kernel(Options options, std::function<void(uint32_t)> interrupt)
    : options_(std::move(options)),
      interrupt_(std::move(interrupt)),
      log_(options_.folder / "log"),
      steps_(options_.folder / "steps", std::ios::binary) {
  log_ << std::unitbuf;
}

PerfEvent* Kernel::event_of(uint32_t tid, uint64_t descriptor) const {
  std::error_code ignored;
  const auto found = events_.find(
      fs::read_symlink(fmt::format("/proc/{}/fd/{}", tid, static_cast<int>(descriptor)), ignored));
  return found != events_.end() ? found->second.get() : nullptr;
}

std::vector<PerfEvent*> Kernel::running_on(uint32_t tid) const {
  std::vector<PerfEvent*> running;
  for (auto [entry, end] = by_thread_.equal_range(tid); entry != end; ++entry) {
    if (entry->second->is_enabled() && entry->second->kind != Kind::kSilent)
      running.push_back(entry->second);
  }
  return running;
}

bool Kernel::observes(uint32_t tid) const { return !running_on(tid).empty(); }

std::optional<long> Kernel::open_event(uint32_t tid, user_regs_struct& registers) {
  perf_event_attr attributes{};
  // The library probes a seccomp filter with such a call, which must reach that filter.
  if (read_tracee(static_cast<pid_t>(tid), registers.rdi,
                  std::as_writable_bytes(std::span(&attributes, 1))) == 0)
    return std::nullopt;
  const auto target =
      static_cast<uint32_t>(registers.rsi) != 0 ? static_cast<uint32_t>(registers.rsi) : tid;
  Verdict verdict =
      judge_event(options_.folder / "devices", attributes, event_of(tid, registers.r10));
  if (verdict.kind == Kind::kTrace && options_.trace_error != 0)
    verdict.error = options_.trace_error;
  if (!fs::exists(fmt::format("/proc/{}", target))) verdict.error = ESRCH;
  log_ << fmt::format("open type {} config {:#x} address {:#x} error {}\n", attributes.type,
                      attributes.config, attributes.bp_addr, verdict.error);
  if (verdict.error != 0) return -verdict.error;

  const uint64_t id = events_.size() + 1;
  const fs::path file = options_.folder / fmt::format("event-{}", id);
  by_thread_.emplace(target, (events_[file] = std::make_unique<PerfEvent>(file, verdict.kind,
                                                                          attributes, target, id))
                                 .get());
  registers.orig_rax = SYS_openat;
  registers.rdi = static_cast<uint64_t>(AT_FDCWD);
  registers.rsi = place_path(tid, registers, file);
  registers.rdx = O_RDWR | O_CLOEXEC;
  return std::nullopt;
}

std::optional<long> Kernel::map(PerfEvent& event, const user_regs_struct& registers) {
  const uint64_t size = registers.rsi;
  const uint64_t offset = registers.r9;
  const perf_event_mmap_page& control = event.control();
  // A writable trace ring would stop when it is full.
  const bool is_valid = offset == 0
                            ? std::has_single_bit(size - os::kPageSize)
                            : event.data_bytes != 0 && offset >= os::kPageSize + event.data_bytes &&
                                  offset == control.aux_offset && size == control.aux_size &&
                                  std::has_single_bit(size) && registers.rdx == PROT_READ;
  if (!is_valid) return -EINVAL;
  uint64_t locked = size;
  for (const auto& [address, bytes] : locked_) locked += bytes;
  if (offset != 0)
    log_ << fmt::format("ring {} KB{}\n", size / 1024,
                        locked > options_.lockable_bytes ? " refused" : "");
  if (locked > options_.lockable_bytes) return -EPERM;
  if (offset == 0) event.data_bytes = size - os::kPageSize;
  if (offset != 0) event.aux_bytes = size;
  return std::nullopt;
}

void Kernel::enable(uint32_t caller, PerfEvent& event) {
  if (event.kind != Kind::kSilent && event.tid != caller && !observes(event.tid))
    interrupt_(event.tid);
  event.enable(__builtin_ia32_rdtsc());
}

long Kernel::control(uint32_t tid, PerfEvent& event, uint64_t request, uint64_t argument) {
  const auto caller = static_cast<pid_t>(tid);
  switch (request) {
    case PERF_EVENT_IOC_REFRESH:
      event.samples_allowed += static_cast<uint32_t>(argument);
      [[fallthrough]];
    case PERF_EVENT_IOC_ENABLE: return enable(tid, event), 0;
    case PERF_EVENT_IOC_DISABLE: return event.disable(), 0;
    case PERF_EVENT_IOC_ID: return write_tracee(caller, argument, &event.id, sizeof event.id), 0;
    case PERF_EVENT_IOC_PERIOD:
      read_tracee(caller, argument,
                  std::as_writable_bytes(std::span(&event.attributes.sample_period, 1)));
      log_ << fmt::format("period {} config {:#x}\n", event.attributes.sample_period,
                          event.attributes.config);
      return 0;
    case PERF_EVENT_IOC_SET_OUTPUT: {
      PerfEvent* owner = event_of(tid, argument);
      if (owner == nullptr || owner->tid != event.tid || owner->data_bytes == 0) return -EINVAL;
      return event.output = owner, 0;
    }
    case PERF_EVENT_IOC_SET_FILTER: {
      const auto ranges = apply_filters(options_.folder / "devices", event.tid,
                                        read_tracee_string(caller, argument));
      return ranges ? (event.filters = *ranges, 0) : -EINVAL;
    }
    default: return -ENOTTY;
  }
}

std::optional<long> Kernel::enter_call(uint32_t tid, user_regs_struct& registers) {
  const uint64_t call = registers.orig_rax;
  if (call == SYS_perf_event_open) return open_event(tid, registers);
  if (call == SYS_getrlimit && registers.rdi == RLIMIT_MEMLOCK) {
    const rlimit promised{kPromisedLockedBytes, kPromisedLockedBytes};
    return write_tracee(static_cast<pid_t>(tid), registers.rsi, &promised, sizeof promised), 0;
  }
  if (call == SYS_munmap) locked_.erase(registers.rdi);
  if (call == SYS_openat) {
    const std::string path = read_tracee_string(static_cast<pid_t>(tid), registers.rsi);
    if (path.find("libpfm") != std::string::npos) log_ << "libpfm\n";
    if (path.starts_with(hardware::kDevices))
      registers.rsi = place_path(
          tid, registers,
          (options_.folder / "devices").string() + path.substr(hardware::kDevices.size()));
  }
  PerfEvent* event = call == SYS_mmap || call == SYS_ioctl || call == SYS_close
                         ? event_of(tid, call == SYS_mmap ? registers.r8 : registers.rdi)
                         : nullptr;
  if (event == nullptr) return std::nullopt;
  if (call == SYS_ioctl)
    return control(tid, *event, static_cast<uint32_t>(registers.rsi), registers.rdx);
  if (call == SYS_mmap) return map(*event, registers);
  event->disable();
  return std::nullopt;
}

void Kernel::leave_call(uint32_t tid, const user_regs_struct& at_entry, long result) {
  if (at_entry.orig_rax == SYS_mmap && result > 0 && event_of(tid, at_entry.r8) != nullptr)
    locked_[static_cast<uint64_t>(result)] = at_entry.rsi;
  // Each step is a context switch here, for which the governor would stop the very events.
  if (at_entry.orig_rax == SYS_getrusage && result == 0) {
    const long none = 0;
    for (const size_t field : {offsetof(rusage, ru_nvcsw), offsetof(rusage, ru_nivcsw)})
      write_tracee(static_cast<pid_t>(tid), at_entry.rsi + field, &none, sizeof none);
  }
  for (PerfEvent* event : running_on(tid)) event->see_return_from_kernel(__builtin_ia32_rdtsc());
}

void Kernel::see(const Step& step) {
  constexpr uint64_t kLineBytes = 64;
  uint32_t& writer = last_writers_[step.data_address / kLineBytes];
  const bool is_contended = step.data_address != 0 && writer != 0 && writer != step.tid;
  if (is_contended || (step.data_address != 0 && step.instruction.store() != nullptr))
    writer = step.instruction.store() != nullptr ? step.tid : 0;
  for (PerfEvent* event : running_on(step.tid)) {
    const TrueStep truth{step.tid, step.instruction.address, step.data_address};
    if (event->see(step, is_contended))
      steps_.write(reinterpret_cast<const char*>(&truth), sizeof truth);
  }
  if (++step_count_ % kStepsBetweenInterrupts == 0) see_interrupt(step.tid, step.after.pc());
}

void Kernel::see_interrupt(uint32_t tid, uint64_t next) {
  for (PerfEvent* event : running_on(tid)) event->see_interrupt(next, __builtin_ia32_rdtsc());
}

void Kernel::see_end(uint32_t tid) {
  for (PerfEvent* event : running_on(tid)) event->disable();
  by_thread_.erase(tid);
}

}  // namespace ptmon::testing
