#include "collector/rollback/incident.h"

#include <pthread.h>
#include <sys/resource.h>

#include "collector/host/process.h"
#include "collector/host/self_memory.h"
#include "collector/rollback/named_sites.h"
#include "collector/rollback/workspace.h"
#include "common/binary/runtime.h"
#include "recovery/frame_index.h"
#include "recovery/frame_rule.h"

namespace ptmon::collector {
namespace {

using format::SyncEvent;
using format::SyncOp;
using recovery::Refusal;
using recovery::Role;
using recovery::SiteKind;
using recovery::Verdict;

constexpr uint64_t kLowestAddress = 0x10000;

uint64_t mixed(uint64_t digest, uint64_t word) {
  digest = (digest ^ word) * 0x9e3779b97f4a7c15;
  return digest ^ digest >> 29;
}

bool plays(const SyncEvent& event, Role role) {
  switch (event.op()) {
    case SyncOp::kMutexLock:
    case SyncOp::kReadLock:
    case SyncOp::kWriteLock:
    case SyncOp::kSpinLock: return role == Role::kLocks;
    case SyncOp::kMutexUnlock:
    case SyncOp::kRwUnlock:
    case SyncOp::kSpinUnlock: return role == Role::kUnlocks;
    case SyncOp::kAlloc: return role >= Role::kMallocs;
    default: return false;
  }
}

bool is_in_start_of_std_thread(recovery::LoadedCode& code, const ThreadSlot& thread, uint64_t pc) {
  const auto range = range_at(code, pc);
  const auto place = code.module_offset_of(pc);
  return range && range->begin == thread.life.start_routine && place &&
         x86::runtime_part_of(place->path) == x86::RuntimePart::kCxxLibrary;
}

}  // namespace

// Counts the thread's voluntary context switches, less those that major page faults account for.
uint64_t Incident::voluntary_switches() const {
  rusage usage{};
  os::sys(SYS_getrusage, RUSAGE_THREAD, &usage);
  return static_cast<uint64_t>(std::max(usage.ru_nvcsw - usage.ru_majflt, 0L));
}

Incident* Incident::of(ThreadSlot& thread) {
  Incident* incident = thread.incident;
  if (incident != nullptr && incident->run_id == this_run.id) {
    if (incident->thread_number == thread.number) return incident;
    // The slot's previous thread has ended.
    incident->retry.settle_if_passed();
  }
  void* memory =
      incident != nullptr ? static_cast<void*>(incident) : os::map_pages(sizeof(Incident));
  if (memory == nullptr) return nullptr;
  incident = new (memory) Incident;
  incident->thread = &thread;
  incident->run_id = this_run.id;
  incident->thread_number = thread.number;
  std::atomic_ref(thread.incident).store(incident);
  return incident;
}

std::optional<uint64_t> Incident::load(uint64_t address, unsigned size) {
  uint64_t value = 0;
  if (address >= stack_floor_ && address < thread->stack_anchor - size) {
    std::memcpy(&value, reinterpret_cast<const void*>(address), size);
    return value;
  }
  const auto bytes = std::as_writable_bytes(std::span(&value, 1)).first(size);
  if (address < os::kPageSize || read_memory(address, bytes) != size) return std::nullopt;
  return value;
}

bool Incident::is_constant(uint64_t address) { return loaded_code().is_constant(address); }

// Unwinds to the program's own call. The loader may be binding that call, and hold its locks.
bool Incident::leave_runtime(const Failure& failure, recovery::LoadedCode& code,
                             recovery::LibraryFault& fault) {
  for (bool is_exact = true; code.is_libc_or_monitor(registers.pc()); is_exact = false) {
    if (!fault.frames.add(registers.pc()) ||
        code.are_in_one_module(registers.pc(), process.loader) ||
        !unwind_one_frame(code, *this, registers.pc() - (is_exact ? 0 : 1), registers)) {
      return false;
    }
  }
  fault.is_in_null_page =
      failure.ending.signal_code == SEGV_MAPERR && failure.ending.fault_address < os::kPageSize;
  // A lock's hook shows its argument before it calls libc, and until then reads nothing else of
  // the host's. libc itself may fault after it has taken the lock, as on a damaged robust list.
  const uint64_t waiting = thread->call.waiting;
  const bool is_in_hook = std::all_of(fault.frames.begin(), fault.frames.end(), [&](uint64_t pc) {
    return code.are_in_one_module(pc, reinterpret_cast<uintptr_t>(&patches));
  });
  fault.has_null_lock =
      fault.is_in_null_page &&
      (is_in_hook || (waiting != 0 && unpack_wait(waiting).detail() < os::kPageSize));
  return true;
}

// Leaves `registers` as Machine wants them.
Verdict Incident::find_frames(const Failure& failure, recovery::LoadedCode& code,
                              recovery::Site& found) {
  registers = failure.registers;
  const uint64_t pc = registers.pc();
  found.kind = failure.kind;
  if (found.kind == SiteKind::kFault && code.is_libc_or_monitor(pc))
    found.kind = SiteKind::kInsideCall;
  if (found.kind == SiteKind::kAssertion || found.kind == SiteKind::kBadTarget) {
    const auto return_address = load(registers.sp(), 8);
    if (!return_address) return {Refusal::kUnknownFlow, pc};
    registers.set(format::kRip, *return_address);
    registers.set(format::kRsp, registers.sp() + 8);
  } else if (found.kind != SiteKind::kFault && !leave_runtime(failure, code, found.library_fault)) {
    return {Refusal::kInsideLibrary, pc};
  }
  format::Registers frame = registers;
  registers.set(format::kRip, pc);
  for (bool is_exact = found.kind == SiteKind::kFault; !found.frames.full(); is_exact = false) {
    if ((found.last_frame_returns_to_runtime = code.is_libc_or_monitor(frame.pc()))) break;
    found.frames.add(frame.pc());
    if (!unwind_one_frame(code, *this, frame.pc() - (is_exact ? 0 : 1), frame)) break;
  }
  // The routine that starts a std::thread takes nothing from its body, and is as good as libc's.
  if (found.last_frame_returns_to_runtime && found.frames.size() > 1 &&
      is_in_start_of_std_thread(code, *thread, found.frames.back())) {
    found.frames.take_last();
  }
  found.callee_name = failure.callee_name;
  found.callee_address = failure.callee_address;
  found.depth = process.options.recover_depth;
  if (!found.frames.empty()) return {};
  found.callee_address = thread->life.start_routine;
  const bool is_start_routines =
      registers.sp() == thread->stack_anchor && found.kind != SiteKind::kAssertion;
  return is_start_routines ? Verdict() : Verdict{Refusal::kInsideLibrary, pc};
}

Verdict Incident::search(const Failure& failure) {
  Verdict result{Refusal::kTooLarge, 0};
  search_workspace.use([&](recovery::Search& search, recovery::LoadedCode& code) {
    recovery::Site found;
    result = find_frames(failure, code, found);
    failed_at =
        found.frames.empty() ? 0 : found.frames[0] - (found.kind == SiteKind::kFault ? 0 : 1);
    if (!result.accepts()) return;
    if (has_region_ && is_open && region.is_reusable && found.kind == site.kind &&
        found.library_fault == site.library_fault && found.frames == site.frames) {
      const uint64_t sp = registers.sp();
      if (region.ends_in_tail_call) registers.set(format::kRsp, sp - 8);
      if (result = judge(region); result.accepts()) return;
      registers.set(format::kRsp, sp);
    }
    site = found;
    result = search.find(site, this, region);
    // In fix mode, a checkpoint may have what the failure has overwritten.
    for (size_t index = 0; index < checkpoint_addresses.size() && !result.accepts(); ++index) {
      if (!(checkpoint = latest_checkpoint(*thread, index)).has(format::kRip)) continue;
      find_frames(failure, code, found = {});
      site.checkpoint = checkpoint.pc();
      result = search.find(site, this, region);
    }
  });
  return result;
}

Verdict Incident::examine(const Failure& failure) {
  const uint64_t started_at = os::now();
  const uint64_t sp = failure.registers.sp();
  stack_floor_ =
      thread->is_on_stack(sp) && thread->is_on_stack(sp - os::kPageSize) ? sp : UINT64_MAX;
  needed_lock_ = failure.needed_lock;
  // A failure that goes on keeps what it has learned of its blocks.
  if (!is_open || !has_failed_inputs) first_uses_.clear();
  is_check_ = failure.ending.cause == format::Cause::kCheck;
  if (is_open) {
    cpu_at_failure_ = os::read_clock(CLOCK_THREAD_CPUTIME_ID);
    switches_at_failure_ = voluntary_switches();
  }
  verdict = search(failure);
  has_region_ = verdict.accepts();
  if (has_region_) state_ = digest_state();
  search_time = os::now() - started_at;
  return verdict;
}

// The code says which calls the region made, and the ring must end with exactly those.
bool Incident::find_held(const recovery::Region& candidate) {
  recovery::Bounded<SyncEvent, recovery::CallSequence::kLongest> latest;
  entered_region_after_ = thread->started_at;
  thread->ring.visit_newest_first([&](const SyncEvent& event, uint64_t) {
    if (event.op() == SyncOp::kCallers) return true;
    if (latest.size() < candidate.calls.size()) return latest.add(event);
    entered_region_after_ = std::max(entered_region_after_, event.time);
    return event.time == 0;
  });
  held.clear();
  if (latest.size() != candidate.calls.size()) return false;
  for (size_t i = 0; i < candidate.calls.size(); ++i) {
    const HeldResource call{latest.take_last(), candidate.calls[i]};
    if (!plays(call.event, call.role) || !candidate.call_sites.contains(call.event.site))
      return false;
    if (call.role != Role::kUnlocks) {
      held.add(call);
      continue;
    }
    HeldResource* taken = std::find_if(held.begin(), held.end(), [&](const HeldResource& resource) {
      return resource.role == Role::kLocks && resource.event.object == call.event.object;
    });
    if (taken == held.end()) return false;
    std::copy(taken + 1, held.end(), taken);
    held.take_last();
  }
  return true;
}

UsedAddress Incident::use_of(uint64_t address, int32_t field, bool is_reached_anew) {
  for (const UsedAddress& use : first_uses_) {
    if (use.address == address) return use;
  }
  UsedAddress use{address, address - static_cast<uint64_t>(field)};
  if (!is_reached_anew) use.known_since = entered_region_after_;
  const uint64_t time = os::now();
  first_uses_.add({use.address, use.pointer, std::min(use.known_since, time), time});
  return use;
}

Verdict Incident::check_freed(const recovery::Region& candidate) {
  recovery::LoadedCode code = loaded_code();
  std::array<uint64_t, kMostUsedAddresses> instructions{};
  used_.clear();
  bool is_whole = true;
  const auto use = [&](uint64_t address, int32_t field, bool is_reached_anew,
                       uint64_t instruction) {
    const auto is_same = [&](const UsedAddress& known) { return known.address == address; };
    const auto is_own = [&](const HeldResource& resource) {
      return resource.role != Role::kLocks &&
             address - resource.event.object < resource.event.detail();
    };
    if (address < kLowestAddress || thread->is_on_stack(address) ||
        std::any_of(used_.begin(), used_.end(), is_same) ||
        std::any_of(held.begin(), held.end(), is_own) || code.module_offset_of(address)) {
      return;
    }
    is_whole &= !used_.full();
    if (!is_whole) return;
    instructions[used_.size()] = instruction;
    used_.add(use_of(address, field, is_reached_anew));
  };
  for (const recovery::Read& read : candidate.reads) {
    if (const auto address = evaluate(candidate, read.address)) {
      use(*address, read.field, read.is_reached_anew, read.instruction);
    }
  }
  for (const HeldResource& resource : held)
    use(resource.event.object, 0, true, resource.event.site);
  // Where an address is not known, the pointer that it comes from is likely to be in a register.
  for (x86::Reg reg = 0; candidate.has_unknown_reads && reg < x86::kGeneralCount; ++reg) {
    use(registers.values[reg], 0, true, candidate.site);
    use(rollback.registers.values[reg], 0, true, candidate.site);
  }
  if (!is_whole) return {Refusal::kTooLarge, candidate.point};
  const size_t freed = find_freed(threads, used_);
  return freed < used_.size() ? Verdict{Refusal::kFreedMemory, instructions[freed]} : Verdict();
}

bool Incident::may_resume() {
  verdict = {Refusal::kOutOfTime, 0};
  search_workspace.run([&] { verdict = check_freed(region); });
  return verdict.accepts();
}

// A recursive mutex may be held from before the region as well.
bool Incident::gives_up_needed_lock() {
  uint64_t count = 0;
  bool is_mutex = false;
  for (const HeldResource& resource : held) {
    if (resource.event.object != needed_lock_) continue;
    ++count;
    is_mutex = resource.event.op() == SyncOp::kMutexLock;
  }
  const uint64_t depth = needed_lock_ + offsetof(pthread_mutex_t, __data.__count);
  return count > 0 && (!is_mutex || load(depth, sizeof(unsigned)).value_or(0) <= count);
}

Verdict Incident::judge(const recovery::Region& candidate) {
  if (!find_held(candidate)) return {Refusal::kUncertainCalls, candidate.point};
  if (needed_lock_ != 0 && !gives_up_needed_lock()) return {Refusal::kNoOuterLock, 0};
  if (!rollback.prepare(candidate, *this)) return {Refusal::kOverwrittenInput, candidate.site};
  const Verdict result = check_freed(candidate);
  // A program goes on after a failed check. That would be unsafe if the rollback had released a
  // lock, and a block that the region uses were then freed.
  const bool may_strand = is_check_ && !held.empty() && !used_.empty();
  return result.accepts() && may_strand ? Verdict{Refusal::kUncertainCalls, candidate.point}
                                        : result;
}

uint64_t Incident::digest_inputs() {
  uint64_t digest = 0;
  for (const recovery::Read& read : region.reads) {
    const auto address = read.is_in_slice ? evaluate(region, read.address) : std::nullopt;
    if (address) digest = mixed(mixed(digest, *address), load(*address, read.size).value_or(0));
  }
  return digest;
}

uint64_t Incident::digest_state() {
  uint64_t digest = 0;
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if ((region.settled & x86::bit(reg)) != 0)
      digest = mixed(digest, rollback.registers.values[reg]);
  }
  for (const recovery::StackRange& range : region.untouched) {
    const auto address = evaluate(region, range.address);
    for (uint64_t offset = 0; address && *address >= stack_floor_ && offset < range.size;
         offset += 4) {
      digest = mixed(digest, load(*address + offset, 4).value_or(0));
    }
  }
  return digest;
}

RetryEvidence Incident::evidence(uint64_t time) {
  const Retry::Calls calls = retry.calls();
  // The thread may have failed further on, in a longer region.
  const size_t own_calls = std::max(retry.calls_of_region(), has_region_ ? region.calls.size() : 0);
  const bool blocked = switches_at_failure_ > resumption_.switches;
  return {.wall_time = time - retry.started_at(),
          .cpu_time = cpu_at_failure_ - retry.cpu_time_at_start(),
          .has_other_state = has_region_ && region.point == resumption_.point &&
                             region.site == resumption_.site && state_ != resumption_.state,
          .made_other_calls = calls.all > own_calls,
          .repeated_own_calls = retry.has_repeated(calls, own_calls),
          .blocked = blocked,
          .region_has_calls = own_calls > 0,
          .region_has_loop = retry.has_loop(),
          .host_has_handlers = (blocked || calls.all > own_calls) && find_host_handlers().exist,
          .had_signals_pending = resumption_.had_signals_pending};
}

void Incident::start_retry(const Failure& failure) {
  // Under strace each system call is a switch, and then switches show nothing.
  const uint64_t before = voluntary_switches();
  const uint64_t after = voluntary_switches();
  resumption_ = {.switches = after == before ? after : UINT64_MAX,
                 .point = region.point,
                 .site = region.site,
                 .state = state_};
  const HeldResource* lock = std::find_if(
      held.begin(), held.end(), [](const HeldResource& each) { return each.role == Role::kLocks; });
  retry.start(*thread, region, rollback.registers.sp(), registers.sp(),
              failure.kind == SiteKind::kLock && failed_at != 0 ? failed_at + 1 : 0,
              lock != held.end() ? lock->event.object : 0);
  // Last of all, since the handlers of these run as soon as the thread resumes.
  uint64_t pending = 0;
  os::sys(SYS_rt_sigpending, &pending, sizeof pending);
  resumption_.had_signals_pending = pending != 0;
}

}  // namespace ptmon::collector
