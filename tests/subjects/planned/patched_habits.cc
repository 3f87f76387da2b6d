// Habits that a probe could disturb. Each one accesses `counter` or the plug-in's `tally`, and
// prints a result. usage: patched_habits HABIT [PLUG-IN]
#include <dlfcn.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <csignal>
#include <cstdio>
#include <map>
#include <string>
#include <thread>

#include "tests/subjects/schedule.h"

extern "C" {
volatile long counter;
long pick_case(long which);
}
alignas(4096) std::array<volatile long, 512> guarded;

// The second case begins with a long nop after a return, so it looks like padding. Only the table
// leads there.
asm(R"(
  .pushsection .text
  .type pick_case, @function
pick_case:
  .cfi_startproc
  lea counter(%rip), %rcx
  cmp $1, %rdi
  ja 1f
  lea 3f(%rip), %rdx
  movslq (%rdx,%rdi,4), %rax
  add %rdx, %rax
  jmp *%rax
1:mov (%rcx), %rax
  ret
2:.byte 0x66, 0x0f, 0x1f, 0x44, 0, 0
  mov $11, %eax
  ret
  .cfi_endproc
  .size pick_case, . - pick_case
  .section .rodata
3:.long 1b - 3b, 2b - 3b
  .popsection
)");

namespace {

constexpr size_t kPage = 4096;
const char* plug_in = nullptr;

NOINLINE long count() {
  counter = counter + 1;
  return counter;
}

long jump_table() {
  counter = 7;
  return pick_case(0) * 100 + pick_case(1);
}

// It returns the number of destructors that ran.
long cancellation() {
  static std::atomic<long> cleaned = 0;
  static void (*volatile spin)() = [] {
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, nullptr);
    for (;;) counter = counter + 1;
  };
  struct Cleaner {
    ~Cleaner() { ++cleaned; }
  };
  for (int round = 0; round < 100; ++round) {
    counter = 0;
    const pthread_t thread = spawn(
        [](void*) -> void* {
          const Cleaner cleaner;
          spin();
          return nullptr;
        },
        nullptr);
    while (counter == 0) usleep(100);
    pthread_cancel(thread);
    pthread_join(thread, nullptr);
  }
  return cleaned;
}

// The coroutine's stack lies on the thread's own, and has a guard page above it.
long coroutine() {
  alignas(kPage) std::array<char, 10 * kPage> room{};
  ucontext_t outer{};
  ucontext_t inner{};
  mprotect(&room[9 * kPage], kPage, PROT_NONE);
  getcontext(&inner);
  inner.uc_stack = {room.data(), 0, 9 * kPage};
  inner.uc_link = &outer;
  makecontext(
      &inner, [] { counter = counter + 1; }, 0);
  swapcontext(&outer, &inner);
  mprotect(&room[9 * kPage], kPage, PROT_READ | PROT_WRITE);
  return counter;
}

// Through a pointer, since the compiler knows that a global is always readable.
long (*volatile read_guarded)() = []() -> long { return guarded[0]; };

void protect_guarded(void (*handler)(int, siginfo_t*, void*)) {
  struct sigaction action {};
  action.sa_sigaction = handler;
  action.sa_flags = SA_SIGINFO | SA_NODEFER;
  sigaction(SIGSEGV, &action, nullptr);
  guarded[0] = 5;
  mprotect(&guarded, kPage, PROT_NONE);
}

// The handler must see the instruction's own address, and the access must then be made again.
long repaired_fault() {
  static volatile long offset = -1;
  protect_guarded([](int, siginfo_t*, void* context) {
    offset = static_cast<ucontext_t*>(context)->uc_mcontext.gregs[REG_RIP] -
             reinterpret_cast<long>(read_guarded);
    mprotect(&guarded, kPage, PROT_READ | PROT_WRITE);
  });
  const long value = read_guarded();
  return value * 1000 + offset;
}

long thrown_fault() {
  protect_guarded([](int number, siginfo_t*, void*) { throw number; });
  try {
    return read_guarded();
  } catch (int number) {
    mprotect(&guarded, kPage, PROT_READ | PROT_WRITE);
    return -number;
  }
}

long reloading() {
  long sum = 0;
  for (int round = 0; round < 300; ++round) {
    void* module = dlopen(plug_in, RTLD_NOW);
    sum += reinterpret_cast<long (*)()>(dlsym(module, "add_to_tally"))() + count();
    usleep(5000);
    // The last one stays, so that the dump lists it.
    if (round < 299) dlclose(module);
  }
  return sum;
}

// Its main thread has made the code writable before there is a plan's patch in it.
long writable_code() {
  auto* code = reinterpret_cast<volatile char*>(count);
  *code = *code;
  return count();
}

long strict_mode() {
  count();
  prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT);
  for (int round = 0; round < 1000; ++round) count();
  write(STDOUT_FILENO, "confined\n", 9);
  return syscall(SYS_exit, 0);
}

// The plan is dropped after this has printed, which would take an mremap.
long late_filter() {
  std::array<sock_filter, 4> rules{{BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
                                    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mremap, 0, 1),
                                    BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
                                    BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)}};
  const sock_fprog filter{rules.size(), rules.data()};
  count();
  prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
  syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &filter);
  write(STDOUT_FILENO, "confined\n", 9);
  while (std::getchar() != EOF) {
  }
  return count();
}

}  // namespace

int main(int /*count*/, char** arguments) {
  const std::map<std::string, long (*)()> habits{{"plain", count},
                                                 {"jump_table", jump_table},
                                                 {"cancellation", cancellation},
                                                 {"coroutine", coroutine},
                                                 {"repaired_fault", repaired_fault},
                                                 {"thrown_fault", thrown_fault},
                                                 {"reloading", reloading},
                                                 {"writable_code", writable_code},
                                                 {"strict_mode", strict_mode},
                                                 {"late_filter", late_filter}};
  const auto habit = habits.at(arguments[1]);
  plug_in = arguments[2];
  if (habit == writable_code) {
    mprotect(reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(count) & ~(kPage - 1)), kPage,
             PROT_READ | PROT_WRITE | PROT_EXEC);
  }
  long result = 0;
  std::thread([&] { result = habit(); }).join();
  std::printf("%ld\n", result);
}
