// How the library joins a process, and how the process ends.

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <cstring>

#include "lab/runtime/clocks.h"
#include "lab/runtime/hook.h"
#include "lab/runtime/log.h"
#include "lab/runtime/threads.h"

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
  const bool is_restart = shared.orders.can_restart && os::sys(SYS_kill, owner, 0) == -ESRCH;
  if (owner != os::process_id() && !is_restart) return false;
  const size_t used = std::min<size_t>(shared.progress.threads, Arena::kMostThreads);
  std::memset(static_cast<void*>(shared.threads.data()), 0, used * sizeof(ThreadSlot));
  std::memset(static_cast<void*>(&shared.progress), 0, sizeof shared.progress);
  shared.samples.count = 0;
  shared.calls.used = 0;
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

// Threads that nobody has joined get their turn before the exit, as they mostly would by
// themselves. A random schedule may leave that to its priorities. Null if the caller takes no
// turns.
Thread* make_way_for_others() {
  Thread* self = scheduled_thread();
  if (self == nullptr || arena()->progress.pid != os::process_id()) return nullptr;
  if (arena()->orders.policy != Policy::kRandom || arena()->orders.seed % 4 != 0) step_back(*self);
  return self;
}

// The last exit handler. Until the process is gone, others can still find what the earlier ones
// have destroyed.
void finish_exit(int status, void* /*argument*/) {
  if (Thread* self = status == 0 ? make_way_for_others() : nullptr) {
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
    seen_time();
    pthread_atfork(nullptr, nullptr, [] { attached_arena = nullptr; });
    on_exit(finish_exit, nullptr);
    install_signal_handlers();
    if (!adopt_main_thread()) attached_arena = nullptr;
  }
  if (arena() != nullptr) probe_new_modules();
  errno = saved_errno;
}

[[gnu::noinline]] void approach_exit(uint64_t address, int status) {
  Thread* self = make_way_for_others();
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
