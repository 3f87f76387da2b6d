// How the library joins a process, and how the process ends.

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <cstring>

#include "lab/runtime/hooks/hook.h"
#include "lab/runtime/scheduler/clocks.h"
#include "lab/runtime/scheduler/log.h"
#include "lab/runtime/stepping/stepping.h"

namespace ptmon::lab::runtime {
namespace {

using Main = int (*)(int, char**, char**);
constinit Main program_main = nullptr;

// Not getenv, which a shell may define for itself.
const char* arena_path() {
  const size_t length = std::strlen(kArenaVariable);
  for (char** entry = environ; entry != nullptr && *entry != nullptr; ++entry) {
    if (std::strncmp(*entry, kArenaVariable, length) == 0 && (*entry)[length] == '=')
      return *entry + length + 1;
  }
  return nullptr;
}

// The first process keeps the arena, also through exec. Its children run as they always do.
bool claim(Arena& shared) {
  uint32_t owner = 0;
  if (shared.progress.pid.compare_exchange_strong(owner, os::process_id())) return true;
  const bool is_restart = shared.config.can_restart && os::sys(SYS_kill, owner, 0) == -ESRCH;
  if (owner != os::process_id() && !is_restart) return false;
  shared.clear_results();
  shared.progress.pid = os::process_id();
  return true;
}

Arena* attach() {
  const char* path = arena_path();
  if (path == nullptr) return nullptr;
  const os::Descriptor file(os::sys(SYS_openat, AT_FDCWD, path, O_RDWR | O_CLOEXEC));
  const long address = os::sys(SYS_mmap, kArenaPlace, sizeof(Arena), PROT_READ | PROT_WRITE,
                               MAP_SHARED | MAP_NORESERVE, file.get(), 0);
  if (address < 0) return nullptr;
  if (claim(*reinterpret_cast<Arena*>(address))) return reinterpret_cast<Arena*>(address);
  os::sys(SYS_munmap, address, sizeof(Arena));
  return nullptr;
}

// Threads that nobody has joined get to run before the exit, as they mostly would by themselves. A
// random schedule may leave that to its priorities. Null if the caller is not scheduled.
Thread* yield_before_exit() {
  Thread* self = scheduled_thread();
  if (self == nullptr || arena()->progress.pid != os::process_id()) return nullptr;
  if (arena()->config.policy != Policy::kRandom || arena()->config.seed % 4 != 0)
    yield_to_all(*self);
  return self;
}

// The last exit handler. It lets other threads run into what the earlier handlers have destroyed.
void finish_exit(int status, void* /*argument*/) {
  if (Thread* self = status == 0 ? yield_before_exit() : nullptr) {
    const SiteKey site = site_at(reinterpret_cast<uint64_t>(program_main)) + 1;
    record(*self, reach(*self, site, Action::kEnd, self->number));
  }
}

[[gnu::constructor]] void start() {
  static constinit bool has_started = false;
  // A module that does not need libc may begin before libc has set the environment.
  if (environ == nullptr || std::exchange(has_started, true)) return;
  const int saved_errno = errno;
  const Inside inside;
  attached_arena = attach();
  if (arena() != nullptr) {
    program_time();
    pthread_atfork(nullptr, nullptr, [] { attached_arena = nullptr; });
    on_exit(finish_exit, nullptr);
    install_signal_handlers();
    if (!adopt_main_thread()) attached_arena = nullptr;
  }
  if (arena() != nullptr) probe_new_modules();
  errno = saved_errno;
}

[[gnu::noinline]] void approach_exit(uint64_t address, int status) {
  Thread* self = yield_before_exit();
  if (self == nullptr) return;
  Event step = reach(*self, site_at(address), Action::kExit, 0);
  step.value = static_cast<uint32_t>(status);
  record(*self, step);
  if (status == 0) return;
  arena()->progress.exiting_thread = self->number;
  take_sample(*self, {}, registers_here(*self));
}

int run_main(int count, char** arguments, char** environment) {
  const int status = program_main(count, arguments, environment);
  approach_exit(reinterpret_cast<uint64_t>(program_main), status);
  return status;
}

}  // namespace

void on_fatal_signal(const siginfo_t& info, const format::Registers& registers) {
  if (!is_scheduled() || this_thread == nullptr || arena()->progress.failing_thread != 0) return;
  RunProgress& progress = arena()->progress;
  progress.failing_thread = this_thread->number;
  progress.signal_code = info.si_code;
  progress.fault_address = info.si_code > 0 ? reinterpret_cast<uint64_t>(info.si_addr) : 0;
  progress.will_return.store(true);
  take_sample(*this_thread, {}, registers);
  fail_open_calls();
  if (follows_stores()) note_stepped_failure(registers);
}

// Every module's start-up code calls this profiler hook, if it exists, just before the module's
// constructors. Our own constructor follows those of the program's libraries. A hook on dlopen
// would come too late as well, and would change whose search path dlopen uses.
PTMON_LAB_HOOK(void, __gmon_start__, ()) {
  start();
  probe_new_modules();
}

PTMON_LAB_HOOK(int, __libc_start_main,
               (Main main, int count, char** arguments, void* init, void* fini, void* loader_fini,
                void* stack_end)) {
  program_main = main;
  return PTMON_REAL(__libc_start_main)(run_main, count, arguments, init, fini, loader_fini,
                                       stack_end);
}

PTMON_LAB_HOOK(void, exit, (int status)) {
  approach_exit(PTMON_LAB_CALLER - 1, status);
  PTMON_REAL(exit)(status);
}

}  // namespace ptmon::lab::runtime
