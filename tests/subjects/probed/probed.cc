// probed SCENE [PLUG-IN]. A scene prints what probes must not change. It plays on the first thread
// and then on another, so that its sites count as shared. Standard error gets `stage`'s address.

#include <dlfcn.h>
#include <execinfo.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <csetjmp>
#include <csignal>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <initializer_list>

#ifdef __clang__
#define OPAQUE [[gnu::noinline]]
#else
#define OPAQUE [[gnu::noipa]]
#endif

// As machine_code.S lays it out.
struct Machine {
  uint64_t registers[16];  // the last two are unused
  uint64_t red_zone[16];
  uint64_t flags;
  alignas(64) unsigned char vectors[1024];  // as xsave stores them
};

extern "C" {
void access_in_state(const Machine* before, Machine* after, void* memory);
using Adder = void(long*);
Adder add_three, add_three_too, add_two, add_five_or_one, add_four_in_loop, add_one_past_prefix,
    add_own_bytes;
void store_seven(char* place);
int library_stage();
}

namespace {

struct {
  char text[64];
  char copy[64];
  long counter;
} stage;
volatile long total;
const char* plug_in;

// Hides a value from the compiler.
template <typename T>
T unknown(T value) {
  asm volatile("" : "+r"(value) : : "memory");
  return value;
}

pthread_t start(void* (*routine)(void*)) {
  pthread_t thread{};
  if (pthread_create(&thread, nullptr, routine, nullptr) != 0) std::abort();
  return thread;
}

void handle(int signal, void (*handler)(int, siginfo_t*, void*)) {
  struct sigaction action {};
  action.sa_sigaction = handler;
  action.sa_flags = SA_SIGINFO;
  sigaction(signal, &action, nullptr);
}

bool keeps_state(unsigned round, void* memory) {
  constexpr uint64_t kStatusAndDirection = 0xcd5;
  constexpr size_t kXmm = 160, kComponents = 512, kYmm = 576, kSize = 256;
  Machine before{};
  Machine after{};
  const uint64_t seed = (round + 1) * 0x9e3779b97f4a7c15;
  for (unsigned i = 0; i < 14; ++i) before.registers[i] = seed + i;
  for (unsigned i = 0; i < 16; ++i) before.red_zone[i] = seed - i;
  before.flags = seed >> 40 & kStatusAndDirection;
  const unsigned control = __builtin_ia32_stmxcsr();
  std::memcpy(before.vectors + 24, &control, sizeof control);
  const bool has_ymm = __builtin_cpu_supports("avx");
  before.vectors[kComponents] = has_ymm ? 6 : 2;
  std::memcpy(before.vectors + kXmm, &before, kSize);
  if (has_ymm) std::memcpy(before.vectors + kYmm, &before, kSize);
  errno = EDOM;
  access_in_state(&before, &after, memory);
  return errno == EDOM && std::memcmp(&before, &after, 256) == 0 &&
         (after.flags & kStatusAndDirection) == before.flags &&
         std::memcmp(before.vectors + kXmm, after.vectors + kXmm, kSize) == 0 &&
         std::memcmp(before.vectors + kYmm, after.vectors + kYmm, kSize) == 0;
}

// Long enough for the survey's short cut to open, and for the turn to change inside a probe.
void* count_changes(void* /*unused*/) {
  static char blocks[4][32];
  static unsigned next;
  char own[32];
  char* common = blocks[__atomic_fetch_add(&next, 1, __ATOMIC_RELAXED) % 2];
  long changes = 0;
  for (unsigned round = 0; round < 300; ++round) {
    changes += keeps_state(round, round < 200 ? own : common) ? 0 : 1;
  }
  return reinterpret_cast<void*>(changes);
}

void state() {
  handle(SIGALRM, [](int, siginfo_t*, void*) { total = total + 1; });
  const itimerval often{{0, 500}, {0, 500}};
  const itimerval never{};
  setitimer(ITIMER_REAL, &often, nullptr);
  const pthread_t other = start(count_changes);
  void* own = count_changes(nullptr);
  void* others = nullptr;
  pthread_join(other, &others);
  setitimer(ITIMER_REAL, &never, nullptr);
  std::printf("changes %ld %ld\n", reinterpret_cast<long>(own), reinterpret_cast<long>(others));
}

struct Tally {
  ~Tally() { total = total + 1; }
};

OPAQUE void descend(int depth, void (*at_bottom)()) {
  const Tally tally;
  total = total + 100;
  depth == 0 ? at_bottom() : descend(depth - 1, at_bottom);
}

void print_callers() {
  void* callers[3];
  std::printf("frames %d", backtrace(callers, 3));
  for (void* caller : callers) {
    std::printf(" %lx", reinterpret_cast<uintptr_t>(caller) - reinterpret_cast<uintptr_t>(descend));
  }
}

void exceptions() {
  total = 0;
  try {
    descend(3, [] { throw 42; });
  } catch (int thrown) {
    std::printf("caught %d at %ld\n", thrown, total);
  }
  pthread_join(start([](void*) -> void* {
                 descend(1, [] { pthread_exit(nullptr); });
                 return nullptr;
               }),
               nullptr);
  std::printf("unwound to %ld\n", total);
  descend(3, print_callers);
}

OPAQUE void step(int operation) {
  switch (operation) {
    case 0: total = total + 3; break;
    case 1: total = total * 5; break;
    case 2: total = total - 7; [[fallthrough]];
    case 3: total = total ^ 11; break;
    case 4: total = total / 3; break;
    case 5: total = total << 1; break;
    case 6: total = total % 1009; break;
    default: std::abort();
  }
}

OPAQUE void interpret(const char* program) {
  static void* const kLabels[] = {&&add, &&twice, &&end};
  goto* kLabels[*program++ - '0'];
add:
  total = total + 1;
  goto* kLabels[*program++ - '0'];
twice:
  total = total * 2;
  goto* kLabels[*program++ - '0'];
end:;
}

void jumps() {
  total = stage.counter = 0;
  for (int i = 0; i < 70; ++i) step(i % 7);
  interpret(unknown("0110102"));
  auto* inside = reinterpret_cast<Adder*>(unknown(reinterpret_cast<char*>(add_five_or_one)) + 16);
  // A trap must work whatever the program has blocked.
  sigset_t all, before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  for (Adder* add : {add_three, add_three_too, add_two, add_five_or_one, inside, add_four_in_loop,
                     add_one_past_prefix, add_own_bytes}) {
    unknown(add)(&stage.counter);
  }
  pthread_sigmask(SIG_SETMASK, &before, &all);
  std::printf("total %ld counter %lx blocked %d\n", total, stage.counter,
              sigismember(&all, SIGILL));
}

enum class Answer { kRepair, kSkip, kLeave, kExit };
Answer answer;
sigjmp_buf way_out;
char* page;

void on_fault(int signal, siginfo_t* info, void* context) {
  greg_t& pc = static_cast<ucontext_t*>(context)->uc_mcontext.gregs[REG_RIP];
  const auto origin = reinterpret_cast<greg_t>(store_seven);
  const auto address = reinterpret_cast<greg_t>(info->si_addr);
  total = total + 1;
  std::printf("signal %d code %d pc %lld address %lld\n", signal, info->si_code, pc - origin,
              address - (signal == SIGSEGV ? reinterpret_cast<greg_t>(page) : origin));
  switch (answer) {
    case Answer::kRepair: mprotect(page, 4096, PROT_READ | PROT_WRITE); break;
    case Answer::kSkip: pc += 3; break;
    case Answer::kLeave: siglongjmp(way_out, 1);
    case Answer::kExit: std::exit(5);
  }
}

void store_into_closed_page(Answer how) {
  answer = how;
  mprotect(page, 4096, PROT_NONE);
  if (sigsetjmp(way_out, 1) == 0) store_seven(page + 10 + static_cast<int>(how));
  mprotect(page, 4096, PROT_READ | PROT_WRITE);
}

void faults() {
  struct sigaction old {};
  sigaction(SIGSEGV, nullptr, &old);
  std::printf("default %d own %d\n", old.sa_handler == SIG_DFL, old.sa_sigaction == on_fault);
  for (const int signal : {SIGSEGV, SIGFPE, SIGILL}) handle(signal, on_fault);
  for (const Answer how : {Answer::kRepair, Answer::kSkip, Answer::kLeave, Answer::kLeave}) {
    store_into_closed_page(how);
  }
  std::printf("stored %d %d %d\n", page[10], page[11], page[12]);
  if (sigsetjmp(way_out, 1) == 0) total = total / *unknown(&stage.counter);
  if (sigsetjmp(way_out, 1) == 0) __builtin_trap();
}

void exit_in_handler() {
  handle(SIGSEGV, on_fault);
  store_into_closed_page(Answer::kExit);
}

// Most of the signals find the thread inside a probe.
void alarms() {
  sigset_t alarm;
  sigemptyset(&alarm);
  sigaddset(&alarm, SIGALRM);
  pthread_sigmask(SIG_UNBLOCK, &alarm, nullptr);
  handle(SIGALRM, [](int, siginfo_t*, void*) { siglongjmp(way_out, 1); });
  for (volatile int round = 0; round < 20;) {
    round = round + 1;
    if (sigsetjmp(way_out, 1) != 0) continue;
    const itimerval soon{{}, {0, 200}};
    setitimer(ITIMER_REAL, &soon, nullptr);
    while (true) total = total + 1;
  }
  pthread_sigmask(SIG_BLOCK, &alarm, nullptr);
  stage.counter = -1;
  std::puts("woken");
}

void ranges() {
  char* text = unknown(stage.text);
  char* copy = unknown(stage.copy);
  std::memset(text, 'a', unknown<size_t>(20));
  std::memcpy(unknown(copy), unknown(text), unknown<size_t>(9));
  total = static_cast<long>(std::strlen(unknown(text)));
  std::strcpy(unknown(copy + 20), unknown(text + 15));  // NOLINT(clang-analyzer-security.*)
  total = std::strcmp(unknown(text), unknown(copy)) > 0;
  size_t count = 3;
  asm volatile("rep movsq" : "+D"(copy), "+S"(text), "+c"(count) : : "memory");
  std::puts("done");
}

void plug_ins() {
  for (int round = 0; round < 2; ++round) {
    void* library = dlopen(plug_in, RTLD_NOW);
    std::printf("stage %d\n", reinterpret_cast<int (*)()>(dlsym(library, "library_stage"))());
    dlclose(library);
  }
}

void children() {
  const pid_t child = fork();
  if (child == 0) {
    pthread_join(start([](void*) -> void* { return add_three(&stage.counter), nullptr; }), nullptr);
    total = 555;
    _exit(static_cast<int>(stage.counter));
  }
  int status = 0;
  waitpid(child, &status, 0);
  add_three(&stage.counter);
  std::printf("child %d shell %d\n", WEXITSTATUS(status), WEXITSTATUS(std::system("exit 9")));
}

void crash() { store_seven(unknown(reinterpret_cast<char*>(24))); }

OPAQUE void overflow() {
  unsigned char frame[64];
  *unknown(frame) = 1;
  if (unknown(true)) overflow();
  total = *unknown(frame);
}

// It passes unless the second thread overtakes the first.
long* volatile published;
void* publish(void* /*unused*/) {
  published = &stage.counter;
  return nullptr;
}
OPAQUE void* consume(void* /*unused*/) {
  long* counter = published;  // the gdb test stops here
  total = 1;
  *counter = total;
  return nullptr;
}

void race() {
  // So that a survey finds the sites, whichever thread wins there.
  unknown(publish)(nullptr);
  consume(nullptr);
  published = nullptr;
  for (const pthread_t thread : {start(publish), start(consume)}) pthread_join(thread, nullptr);
  std::exit(0);
}

void (*scene)();

}  // namespace

int main(int count, char** arguments) {
  const struct {
    const char* name;
    void (*play)();
  } scenes[] = {
      {"state", state},   {"exceptions", exceptions}, {"jumps", jumps},
      {"faults", faults}, {"alarms", alarms},         {"exit_in_handler", exit_in_handler},
      {"ranges", ranges}, {"plug_ins", plug_ins},     {"children", children},
      {"crash", crash},   {"overflow", overflow},     {"race", race}};
  for (const auto& entry : scenes) {
    if (count > 1 && std::strcmp(entry.name, arguments[1]) == 0) scene = entry.play;
  }
  if (scene == nullptr || library_stage() != 7001) return 2;
  plug_in = arguments[2];
  page = static_cast<char*>(mmap(nullptr, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  std::fprintf(stderr, "%p\n", static_cast<void*>(&stage));
  scene();
  pthread_join(start([](void*) -> void* { return scene(), nullptr; }), nullptr);
}
