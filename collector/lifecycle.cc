#include "collector/lifecycle.h"

#include <fcntl.h>
#include <gnu/libc-version.h>
#include <link.h>
#include <sys/auxv.h>
#include <sys/random.h>
#include <sys/resource.h>

#include <cerrno>
#include <climits>
#include <cstring>

#include "collector/crash/ending.h"
#include "collector/crash/handlers.h"
#include "collector/crash/signal_mask.h"
#include "collector/crash/signal_stack.h"
#include "collector/dump/dump_writer.h"
#include "collector/dump/folder_check.h"
#include "collector/hardware/sampler.h"
#include "collector/helper/helper_thread.h"
#include "collector/hooks/errno_scope.h"
#include "collector/hooks/heap.h"
#include "collector/hooks/plain_mutex.h"
#include "collector/hooks/retreat.h"
#include "collector/hooks/trap.h"
#include "collector/rollback/back_out.h"
#include "collector/rollback/checkpoints.h"
#include "collector/rollback/named_sites.h"
#include "collector/rollback/reports.h"
#include "collector/rollback/workspace.h"
#include "collector/sandbox/parts.h"
#include "collector/sandbox/unread_filters.h"
#include "collector/state/announce.h"
#include "collector/state/command_line.h"
#include "collector/state/doorbell.h"
#include "collector/state/module_history.h"
#include "collector/state/modules.h"
#include "collector/state/process.h"
#include "collector/state/sample_log.h"
#include "collector/state/static_memory.h"
#include "collector/state/trace_log.h"
#include "collector/state/watch_log.h"
#include "collector/watch/plan.h"

extern "C" void* main_stack_end __asm__("__libc_stack_end");

namespace ptmon::collector {
namespace {

constinit std::atomic<bool> initialized = false;
constinit bool enabled = false;
constinit pthread_key_t thread_key = 0;

void begin_run() {
  process.pid = os::process_id();
  process.started_at = os::now();
  process.run_id = process.started_at ^ uint64_t { process.pid } << 40;
  os::sys(SYS_getrandom, &process.run_id, sizeof process.run_id, GRND_NONBLOCK);
}

// The host may change directory, or lose /proc, long before a dump.
void resolve_paths() {
  static constinit std::array<char, PATH_MAX> buffer{};
  if (os::sys(SYS_getcwd, buffer.data(), buffer.size()) > 0) {
    process.first_working_directory << buffer.data();
  }
  const auto make_absolute = [&](os::Path& path) {
    if (path.empty() || path.view().starts_with('/')) return;
    const size_t size = path.view().copy(buffer.data(), buffer.size());
    path.clear() << process.first_working_directory.view() << "/"
                 << std::string_view(buffer.data(), size);
  };
  const long size =
      os::sys(SYS_readlinkat, AT_FDCWD, "/proc/self/exe", buffer.data(), buffer.size());
  if (size > 0) {
    process.executable << std::string_view(buffer.data(), static_cast<size_t>(size));
  } else if (const auto* name = reinterpret_cast<const char*>(getauxval(AT_EXECFN))) {
    make_absolute(process.executable << name);
  }
  make_absolute(process.options.folder);
}

// The plan must have been loaded.
void set_current_thread(ThreadSlot* self) {
  current_thread = self;
  fast_heap_thread = plan.watches_heap() ? nullptr : self;
}

void adopt_main_thread() {
  ThreadSlot* self = os::thread_id() == process.pid ? threads.claim(0) : nullptr;
  if (self == nullptr) return;
  rlimit limit{};
  os::sys(SYS_getrlimit, RLIMIT_STACK, &limit);
  self->tid = process.pid;
  threads.set_handle(*self, pthread_self());
  self->stack_anchor = address_of(main_stack_end);
  self->stack_begin = self->stack_anchor - std::min<uint64_t>(limit.rlim_cur, 64 << 20);
  self->started_at = process.started_at;
  self->state = ThreadState::kRunning;
  set_current_thread(self);
}

void reset_recovery_after_fork() {
  process.recovered = process.recovering = process.unrecovered = 0;
  search_workspace.reset_after_fork();
  reset_reports_after_fork();
  reset_call_out_after_fork();
  reset_named_sites_after_fork();
  if (current_thread == nullptr) return;
  for (auto& checkpoint : current_thread->checkpoints) checkpoint = nullptr;
}

// The child is a new run, which leaves dumps once it starts a thread of its own.
void restart_in_child() {
  sandbox::reset_gate_after_fork();
  begin_run();
  process.threaded = false;
  process.dumps = 0;
  process.cycle_length = 0;
  process.monitor_cpu = 0;
  block_hidden_faults();
  threads.keep_only(current_thread);
  watch_log = nullptr;
  watch_lock.reset();
  process.active_sources &= format::kSync;
  trace_log.reset_after_fork();
  sample_log = nullptr;
  sample_lock.reset();
  plan.reset_after_fork();
  reset_dump_writer_after_fork();
  reset_module_history_after_fork();
  reset_ending_after_fork();
  reset_helper_after_fork();
  reset_recovery_after_fork();
}

void leave_thread(void* slot) {
  ThreadSlot& self = *static_cast<ThreadSlot*>(slot);
  // Ask to be called again, so as to come after the host's own destructors.
  if (++self.destructor_rounds < PTHREAD_DESTRUCTOR_ITERATIONS &&
      pthread_setspecific(thread_key, slot) == 0) {
    return;
  }
  const ErrnoScope keep_errno;
  record_stamped(self, self.number, format::SyncEvent::pack(SyncOp::kEnd, 0), 0, 0);
  detach_signal_stack();
  set_current_thread(nullptr);
  // The process ends with the host's last thread, so the helper must not outlive that one.
  if (threads.mark_ended(self) == 0) stop_helper();
}

[[gnu::constructor]] void start_up() {
  if (!initialized) keep_static_memory_sparse();
  if (initialized.exchange(true)) return;
  const ErrnoScope keep_errno;
  resolve_new_and_delete();
  // A set-uid program must not write where its caller's variables point.
  if (getauxval(AT_SECURE) != 0) return;

  sandbox::close_gate();
  adopt_standard_error();
  parse_options(environ, process.options);
  begin_run();
  resolve_paths();
  process.program_headers = getauxval(AT_PHDR);
  process.program_header_count = getauxval(AT_PHNUM);
  process.vdso = getauxval(AT_SYSINFO_EHDR);
  process.loader = _r_debug.r_brk;
  process.c_library = reinterpret_cast<uintptr_t>(gnu_get_libc_version());
  process.abort_message = static_cast<AbortMessage**>(dlsym(RTLD_DEFAULT, "__abort_msg"));
  count_permanent_modules();
  pthread_atfork(nullptr, nullptr, restart_in_child);
  // Registered this early, it runs after the host's exit handlers and destructors.
  on_exit([](int status, void*) { dump_for_exit(status); }, nullptr);
  enabled = pthread_key_create(&thread_key, leave_thread) == 0;
  plan.load();
  adopt_main_thread();
  shortcuts.open(direct_free());
}

// glibc passes main's arguments to constructors.
[[gnu::constructor]] void copy_command_line(int count, const char* const* arguments) {
  if (count > 0 && arguments != nullptr) command_line.copy({arguments, static_cast<size_t>(count)});
}

// Another preloaded library that stands in for a call must go on seeing it.
template <typename... Function>
bool are_libcs(Function... function) {
  recovery::LoadedCode code = loaded_code();
  return (code.is_runtime(reinterpret_cast<uintptr_t>(function)) && ...);
}

void start_recovery() {
  if (!can_roll_back()) {
    process.options.recover = false;
    process.recovery_note << "ptmon: recovery is off, since this process has a shadow stack.\n";
    return;
  }
  if (process.options.recover && !process.options.wants(format::kSync)) {
    process.recovery_note << "ptmon: recovery is off, since PTMON_SOURCES leaves out sync.\n";
  }
  enable_traps();
  process.breaks_deadlocks = process.options.recovers() &&
                             sandbox::can_run(sandbox::Part::kTimedLocks) &&
                             are_libcs(next().pthread_mutex_lock, next().pthread_mutex_trylock,
                                       next().pthread_rwlock_wrlock);
}

void become_threaded() {
  announce_losses(sandbox::own_chain());
  if (process.is_turned_off) return;
  sandbox::try_unusual_calls(process.options.names_perf_events());
  shortcuts.close();
  if (are_libcs(next().pthread_mutex_lock, next().pthread_mutex_unlock) &&
      takes_as(next().pthread_mutex_lock, next().pthread_mutex_unlock, os::thread_id())) {
    shortcuts.lock = take_and_record;
  }
  if (sandbox::can_run(sandbox::Part::kCrashHandlers)) install_crash_handlers();
  attach_signal_stack();
  hide_blocked_faults();
  start_recovery();
  pthread_setspecific(thread_key, current_thread);
  process.active_sources = process.options.sources & format::kSync;
  if (process.options.names(format::kPmu) && process.options.budget_ppm != 0) look_up_pmu_events();
  // Only now, so that the shells and scripts around a service stay silent.
  announce(process.options.complaints.view());
  check_dump_folder();
  plan.announce_problem();
}

bool has_something_to_arm() {
  return plan.is_active() || checkpoint_count() > 0 || trace_log.holds_new_threads;
}

// In a frame of its own, which alone changes between the taking of the registers and of the stack.
[[gnu::noinline]] void note_creator() {
  format::Creator creator{.registers = {}, .begin = os::now(), .thread = own_thread_number()};
  creator.registers = registers_here();
  creator.end = os::now();
  trace_log.note_creator(creator);
}

// How much is certainly there to read: of the creator's stack, or of a small block that it has just
// allocated and shown to no other thread. Asking the kernel could block, or meet a seccomp filter.
size_t readable_bytes_at(const ThreadSlot& creator, uintptr_t address) {
  constexpr uint64_t kLargestBlock = 1024;
  constexpr uint64_t kMostEventsBack = 24;
  const auto here = reinterpret_cast<uintptr_t>(&address);
  if (creator.is_on_stack(here) && creator.is_on_stack(address) && address > here)
    return std::min(creator.stack_anchor - address, os::kPageSize - address % os::kPageSize);
  size_t size = 0;
  creator.ring.visit_newest_first([&](const format::SyncEvent& event, uint64_t sequence) {
    const bool allocates = event.op() == format::SyncOp::kAlloc;
    if (allocates && event.object == address && event.detail() <= kLargestBlock)
      size = event.detail();
    const bool is_unrelated =
        event.op() == format::SyncOp::kCallers ||
        (event.object != address && (allocates || event.op() == format::SyncOp::kFree));
    return is_unrelated && creator.ring.count() - sequence < kMostEventsBack;
  });
  return size;
}

void copy_argument(const ThreadSlot& creator, ThreadSlot& child) {
  child.argument_size =
      std::min(readable_bytes_at(creator, child.start_argument), child.argument_bytes.size());
  if (child.argument_size == 0) return;
  child.argument_copy = {.begin = os::now(), .thread = child.number};
  std::memcpy(child.argument_bytes.data(), reinterpret_cast<const void*>(child.start_argument),
              child.argument_size);
  child.argument_copy.end = os::now();
}

}  // namespace

bool initialize() {
  start_up();
  return enabled;
}

bool expect_threads() {
  if (!initialize()) return false;
  const ErrnoScope keep_errno;
  if (!process.is_own_process()) restart_in_child();
  if (!process.threaded.exchange(true)) become_threaded();
  return !process.is_turned_off;
}

size_t stack_size_of(const pthread_attr_t* attributes) {
  pthread_attr_t defaults;
  if (attributes == nullptr) pthread_attr_init(&defaults);
  size_t size = 0;
  pthread_attr_getstacksize(attributes != nullptr ? attributes : &defaults, &size);
  return size;
}

ThreadSlot* prepare_thread(uintptr_t routine, uintptr_t argument, size_t stack_size) {
  if (!expect_threads()) return nullptr;
  const ErrnoScope keep_errno;
  find_named_sites(announce);

  ThreadSlot* child = threads.claim(routine);
  if (child == nullptr) {
    ++unwatched_starts;
    return nullptr;
  }
  child->start_argument = argument;
  child->stack_size = stack_size;
  child->inherited_signals = hidden_signals();
  child->inherited_filters = sandbox::chain_to_inherit();
  if (current_thread != nullptr) copy_argument(*current_thread, *child);
  // A process's first perf event takes milliseconds, so by default its first threads do not wait.
  if (helper_tid == 0 && process.options.names(format::kPt)) trace_log.holds_new_threads = true;
  if (start_helper() && has_something_to_arm()) wait_until_armed();
  if ((process.active_sources & format::kPt) != 0) note_creator();
  return child;
}

void abandon_thread(ThreadSlot& slot) {
  if (threads.abandon(slot) == 0) stop_helper();
}

void enter_thread(ThreadSlot& self, uintptr_t stack_anchor) {
  const ErrnoScope keep_errno;
  if (self.inherited_filters) sandbox::set_own_chain(*self.inherited_filters);
  self.tid = os::thread_id();
  threads.set_handle(self, pthread_self());
  self.stack_anchor = stack_anchor;
  // The thread's descriptor, which its handle points to, takes the top of the stack's block.
  self.stack_begin = std::min(self.handle - self.stack_size + 2 * os::kPageSize, stack_anchor);
  self.started_at = os::now();
  self.is_held_at_start = true;
  self.state = ThreadState::kRunning;
  set_current_thread(&self);
  record_stamped(self, self.number, format::SyncEvent::pack(SyncOp::kStart, 0), 0, 0);
  pthread_setspecific(thread_key, &self);
  attach_signal_stack();
  hide_blocked_faults(self.inherited_signals);
  const bool is_armed = has_something_to_arm() && wait_until_armed();
  self.is_held_at_start = false;
  if (!plan.is_active() || !is_armed) ++unwatched_starts;
}

}  // namespace ptmon::collector
