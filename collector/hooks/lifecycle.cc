#include "collector/hooks/lifecycle.h"

#include <fcntl.h>
#include <gnu/libc-version.h>
#include <link.h>
#include <sys/auxv.h>
#include <sys/resource.h>

#include <climits>
#include <cstring>

#include "collector/crash/ending.h"
#include "collector/crash/handlers.h"
#include "collector/crash/signal_mask.h"
#include "collector/dump/folder.h"
#include "collector/dump/status_records.h"
#include "collector/hardware/sampler.h"
#include "collector/helper/helper_thread.h"
#include "collector/hooks/heap.h"
#include "collector/hooks/plain_mutex.h"
#include "collector/hooks/seccomp.h"
#include "collector/host/announce.h"
#include "collector/host/helper_link.h"
#include "collector/host/process.h"
#include "collector/host/scopes.h"
#include "collector/loader/dynamic_symbols.h"
#include "collector/loader/module_history.h"
#include "collector/loader/modules.h"
#include "collector/rollback/back_out.h"
#include "collector/rollback/named_sites.h"
#include "collector/rollback/trap.h"
#include "collector/rollback/workspace.h"
#include "collector/sandbox/parts.h"
#include "collector/sandbox/unread_filters.h"
#include "collector/state/perf_logs.h"
#include "collector/state/trace_log.h"
#include "collector/watch/plan.h"

// The linker defines these for each module.
extern "C" [[gnu::visibility("hidden")]] char __bss_start[], _end[], __start_ptmon_per_run[],
    __stop_ptmon_per_run[];

extern "C" void* main_stack_end __asm__("__libc_stack_end");

namespace ptmon::collector {
namespace {

// The library has megabytes of static tables and workspaces, of which a process touches a few
// pages. Where transparent huge pages are always on, each touch could bring in 2 MB. Call this
// first.
void keep_static_memory_sparse() {
  const uintptr_t begin = (address_of(__bss_start) + os::kPageSize - 1) & ~(os::kPageSize - 1);
  os::sys(SYS_madvise, begin, address_of(_end) - begin, MADV_NOHUGEPAGE);
}

constinit std::atomic<bool> initialized = false;
constinit bool enabled = false;
constinit pthread_key_t thread_key = 0;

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
  ThreadSlot* self = os::thread_id() == this_run.pid ? threads.claim(0) : nullptr;
  if (self == nullptr) return;
  rlimit limit{};
  os::sys(SYS_getrlimit, RLIMIT_STACK, &limit);
  self->tid = this_run.pid;
  threads.set_handle(*self, pthread_self());
  self->stack_anchor = address_of(main_stack_end);
  self->stack_begin = self->stack_anchor - std::min<uint64_t>(limit.rlim_cur, 64 << 20);
  self->started_at = this_run.started_at;
  self->state = ThreadState::kRunning;
  set_current_thread(self);
}

// The child is a new run, which leaves dumps once it starts a thread of its own. The calls at the
// end are for state of which the child keeps a part.
void restart_in_child() {
  std::memset(__start_ptmon_per_run, 0,
              address_of(__stop_ptmon_per_run) - address_of(__start_ptmon_per_run));
  // The compiler does not know which variables that has changed.
  std::atomic_signal_fence(std::memory_order_seq_cst);
  sandbox::reset_gate_after_fork();
  this_run.begin();
  block_hidden_faults();
  threads.keep_only(current_thread);
  plan.reset_after_fork();
  reset_module_history_after_fork();
}

void leave_thread(void* slot) {
  ThreadSlot& self = *static_cast<ThreadSlot*>(slot);
  // Ask to be called again, so as to come after the host's own destructors.
  if (++self.life.destructor_rounds < PTHREAD_DESTRUCTOR_ITERATIONS &&
      pthread_setspecific(thread_key, slot) == 0) {
    return;
  }
  const ErrnoScope keep_errno;
  record_timestamped(self, self.number, format::SyncEvent::pack(SyncOp::kEnd, 0), 0, 0);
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
  this_run.begin();
  resolve_paths();
  process.executable_segments = executable_segments();
  process.vdso = getauxval(AT_SYSINFO_EHDR);
  process.loader = _r_debug.r_brk;
  process.c_library = reinterpret_cast<uintptr_t>(gnu_get_libc_version());
  process.abort_message = static_cast<AbortMessage**>(dlsym(RTLD_DEFAULT, "__abort_msg"));
  for (const link_map* entry = _r_debug.r_map; entry != nullptr; entry = entry->l_next)
    permanent_modules = {permanent_modules.count + 1, address_of(entry)};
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
  return (code.is_libc_or_monitor(reinterpret_cast<uintptr_t>(function)) && ...);
}

void start_recovery() {
  if (!can_roll_back()) {
    process.options.recover = false;
    status_notes.recovery << "ptmon: recovery is off, since this process has a shadow stack.\n";
    return;
  }
  if (process.options.recover && !process.options.wants(format::kSync)) {
    status_notes.recovery << "ptmon: recovery is off, since PTMON_SOURCES leaves out sync.\n";
  }
  enable_traps();
  breaks_deadlocks = process.options.recovers() && sandbox::can_run(sandbox::Part::kTimedLocks) &&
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
  this_run.active_sources = process.options.sources & format::kSync;
  if (process.options.names(format::kPmu) && process.options.budget_ppm != 0) look_up_pmu_events();
  // Problems are announced only now, so that the shells and scripts around a service stay silent.
  announce(process.options.complaints.view());
  check_dump_folder();
  plan.announce_problem();
}

bool has_something_to_arm() {
  return plan.is_active() || plan.has_sites() || checkpoint_count() > 0 ||
         trace_log.holds_new_threads;
}

// Not inlined, so that only its own frame changes between copying the registers and the stack.
[[gnu::noinline]] void note_creator() {
  format::Creator creator{.registers = {}, .begin = os::now(), .thread = own_thread_number()};
  creator.registers = registers_here();
  creator.end = os::now();
  trace_log.note_creator(creator);
}

// How many bytes at `address` are certainly readable: on the creator's stack, or in a small block
// that it has just allocated. Asking the kernel could block, or meet a seccomp filter.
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
  child.life.argument_size = std::min(readable_bytes_at(creator, child.life.start_argument),
                                      child.life.argument_bytes.size());
  if (child.life.argument_size == 0) return;
  child.life.argument_copy = {.begin = os::now(), .thread = child.number};
  std::memcpy(child.life.argument_bytes.data(),
              reinterpret_cast<const void*>(child.life.start_argument), child.life.argument_size);
  child.life.argument_copy.end = os::now();
}

}  // namespace

bool initialize() {
  start_up();
  return enabled;
}

bool expect_threads() {
  if (!initialize()) return false;
  const ErrnoScope keep_errno;
  if (!this_run.is_own_process()) restart_in_child();
  if (!this_run.threaded.exchange(true)) become_threaded();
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
  find_named_sites();

  ThreadSlot* child = threads.claim(routine);
  if (child == nullptr) {
    ++unwatched_starts;
    return nullptr;
  }
  child->life.start_argument = argument;
  child->life.stack_size = stack_size;
  child->life.inherited_signals = hidden_signals();
  child->life.inherited_filters = sandbox::chain_to_inherit();
  if (current_thread != nullptr) copy_argument(*current_thread, *child);
  // A process's first perf event takes milliseconds, so by default its first threads do not wait.
  if (helper.tid == 0 && process.options.names(format::kPt)) trace_log.holds_new_threads = true;
  if (start_helper() && has_something_to_arm()) wait_until_armed();
  if (this_run.is_active(format::kPt)) note_creator();
  return child;
}

void abandon_thread(ThreadSlot& slot) {
  if (threads.abandon(slot) == 0) stop_helper();
}

void enter_thread(ThreadSlot& self, uintptr_t stack_anchor) {
  const ErrnoScope keep_errno;
  if (self.life.inherited_filters) sandbox::set_own_chain(*self.life.inherited_filters);
  self.tid = os::thread_id();
  threads.set_handle(self, pthread_self());
  self.stack_anchor = stack_anchor;
  // The thread's descriptor, which its handle points to, takes the top of the stack's block.
  self.stack_begin = std::min(self.handle - self.life.stack_size + 2 * os::kPageSize, stack_anchor);
  self.started_at = os::now();
  self.life.is_held_at_start = true;
  self.state = ThreadState::kRunning;
  set_current_thread(&self);
  record_timestamped(self, self.number, format::SyncEvent::pack(SyncOp::kStart, 0), 0, 0);
  pthread_setspecific(thread_key, &self);
  attach_signal_stack();
  hide_blocked_faults(self.life.inherited_signals);
  const bool is_armed = has_something_to_arm() && wait_until_armed();
  self.life.is_held_at_start = false;
  if (!plan.is_active() || !is_armed) ++unwatched_starts;
}

}  // namespace ptmon::collector
