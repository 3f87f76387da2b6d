#include "lab/runtime/probes/signals.h"

#include <dlfcn.h>
#include <ucontext.h>

#include "common/os/syscall.h"
#include "lab/runtime/probes/debugger.h"
#include "lab/runtime/probes/module_table.h"
#include "lab/runtime/state.h"

// libc's sigaction under a name that is not hooked.
extern "C" int __sigaction(int signal, const struct sigaction* action, struct sigaction* previous);

// For a debugger to break at. The frame above the signal's is the instruction that failed.
extern "C" [[gnu::visibility("default"), gnu::noinline]] void ptmon_lab_failure() {
  asm volatile("" ::: "memory");
}

namespace ptmon::lab::runtime {
namespace {

using Handler = void (*)(int, siginfo_t*, void*);

constexpr uint64_t kFatalSignals = kFaultSignals | signal_bit(SIGABRT);
constexpr auto kResetHandler = static_cast<int>(SA_RESETHAND);
constexpr int kFlagsWeChange = SA_SIGINFO | SA_ONSTACK | SA_RESTART | kResetHandler;

struct Disposition {
  std::atomic<sighandler_t> handler = nullptr;
  std::atomic<int> flags = 0;
};

struct Signals {
  bool is_installed = false;
  std::array<Disposition, NSIG> wanted;
  patch::Extent abort_code;
};
constinit Signals signals;

bool is_among(uint64_t set, int signal) { return (set & signal_bit(signal)) != 0; }
bool is_function(sighandler_t handler) { return handler != SIG_DFL && handler != SIG_IGN; }

Position position_in(const ucontext_t& context) {
  const auto& registers = context.uc_mcontext.gregs;
  return {static_cast<uint64_t>(registers[REG_RIP]), static_cast<uint64_t>(registers[REG_RSP])};
}

void move_to(ucontext_t& context, Position position) {
  context.uc_mcontext.gregs[REG_RIP] = static_cast<greg_t>(position.pc);
  context.uc_mcontext.gregs[REG_RSP] = static_cast<greg_t>(position.sp);
}

format::Registers registers_in(const ucontext_t& context) {
  constexpr std::array kPlaces{REG_RAX, REG_RDX, REG_RCX, REG_RBX, REG_RSI, REG_RDI,
                               REG_RBP, REG_RSP, REG_R8,  REG_R9,  REG_R10, REG_R11,
                               REG_R12, REG_R13, REG_R14, REG_R15, REG_RIP};
  format::Registers registers;
  for (unsigned number = 0; number < kPlaces.size(); ++number) {
    registers.set(number, static_cast<uint64_t>(context.uc_mcontext.gregs[kPlaces[number]]));
  }
  return registers;
}

void change_mask(int how, uint64_t set, uint64_t* previous = nullptr) {
  os::sys(SYS_rt_sigprocmask, how, &set, previous, sizeof set);
}

bool send_again(int signal, const siginfo_t& info) {
  return os::sys(SYS_rt_tgsigqueueinfo, os::process_id(), os::thread_id(), signal, &info) == 0;
}

// The signal comes again as the handler returns, before any instruction, so a core file shows the
// context as it is now.
void die(int signal, const siginfo_t& info, ucontext_t& context) {
  change_mask(SIG_UNBLOCK, kFaultSignals);
  if (arena() != nullptr) on_fatal_signal(info, registers_in(context));
  ptmon_lab_failure();
  change_mask(SIG_BLOCK, ~uint64_t{0});
  const struct sigaction fatal {};
  __sigaction(signal, &fatal, nullptr);
  context.uc_sigmask.__val[0] = ~signal_bit(signal);
  if (!send_again(signal, info)) os::sys(SYS_tgkill, os::process_id(), os::thread_id(), signal);
}

// When a handler returns to abort, that resets the signal past our hooks and raises it again.
bool is_inside_abort(Position position) {
  constexpr uint64_t kRaiseFrames = 160;
  for (uint64_t offset = 0, word = 0; offset < kRaiseFrames; offset += sizeof word) {
    if (peek(position.sp + offset, sizeof word, word) && signals.abort_code.contains(word)) {
      return true;
    }
  }
  return false;
}

void find_abort() {
  void* const routine = dlsym(RTLD_NEXT, "abort");
  Dl_info info;
  void* symbol = nullptr;
  if (dladdr1(routine, &info, &symbol, RTLD_DL_SYMENT) == 0 || symbol == nullptr) return;
  const auto begin = reinterpret_cast<uint64_t>(routine);
  signals.abort_code = {begin, begin + static_cast<const Elf64_Sym*>(symbol)->st_size};
}

bool serve_own_fault(int signal, ucontext_t& context) {
  const Position position = position_in(context);
  std::optional<uint64_t> next;
  if (signal == SIGILL) {
    next = copy_of(position.pc);
    ProbeFrame frame{static_cast<uint64_t>(context.uc_mcontext.gregs[REG_EFL]),
                     registers_in(context).values, 0};
    if (serve_trap_in_place(frame, next.value_or(0))) return true;
  } else if (position.pc == reinterpret_cast<uint64_t>(&ptmon_lab_read_word)) {
    next = reinterpret_cast<uint64_t>(&ptmon_lab_read_failed);
  }
  if (next) move_to(context, {*next, position.sp});
  return next.has_value();
}

void run_handler(sighandler_t handler, int signal, siginfo_t* info, ucontext_t& context) {
  const HiddenMask hidden = hidden_mask;
  // The handler's mask, or sigsuspend's, may block the fault signals, which its own traps need.
  change_mask(SIG_UNBLOCK, (kFaultSignals & ~signal_bit(signal)) | signal_bit(SIGILL));
  // The kernel passes all three arguments to either kind.
  reinterpret_cast<Handler>(reinterpret_cast<void*>(handler))(signal, info, &context);
  hidden_mask = hidden;
  are_faults_open = false;
}

// Puts a signal off until the probe has returned. Not a real-time signal, which would lose its
// place in the queue, nor one with SA_RESETHAND, whose handler is gone already.
bool postpone(int signal, const siginfo_t& info, ucontext_t& context) {
  const int flags = signals.wanted[static_cast<size_t>(signal)].flags;
  if (!postponement.is_on || signal >= __SIGRTMIN || is_among(kFatalSignals, signal) ||
      (flags & kResetHandler) != 0) {
    return false;
  }
  change_mask(SIG_BLOCK, signal_bit(signal));
  if (!send_again(signal, info)) return false;
  context.uc_sigmask.__val[0] |= signal_bit(signal);
  postponement.signals |= signal_bit(signal);
  return true;
}

void on_signal(int signal, siginfo_t* info, void* argument) {
  ucontext_t& context = *static_cast<ucontext_t*>(argument);
  const bool is_fault = is_among(kFaultSignals, signal) && info->si_code > 0;
  if (is_fault ? serve_own_fault(signal, context) : postpone(signal, *info, context)) return;
  are_faults_open = false;

  const Position real = position_in(context);
  const Position shown = original_position(real);
  move_to(context, shown);
  if (is_fault && info->si_addr == reinterpret_cast<void*>(real.pc)) {
    info->si_addr = reinterpret_cast<void*>(shown.pc);
  }

  Disposition& wanted = signals.wanted[static_cast<size_t>(signal)];
  const bool is_fatal = is_among(kFatalSignals, signal);
  const bool is_once = is_fatal && (wanted.flags & kResetHandler) != 0;
  const sighandler_t handler = is_once ? wanted.handler.exchange(SIG_DFL) : wanted.handler.load();
  const bool is_blocked =
      is_among(hidden_mask.faults, signal) && hidden_mask.rest == context.uc_sigmask.__val[0];
  if (is_fault ? is_blocked || !is_function(handler) : is_fatal && handler == SIG_DFL) {
    return die(signal, *info, context);
  }
  if (is_function(handler)) run_handler(handler, signal, info, context);
  if (signal == SIGABRT && is_inside_abort(shown)) return die(signal, *info, context);

  // A handler that skips an instruction names one whose bytes may lie under a jump.
  const Position next = position_in(context);
  move_to(context, next == shown ? real : Position{copy_of(next.pc).value_or(next.pc), next.sp});
}

bool is_ours(const struct sigaction& action) { return action.sa_sigaction == on_signal; }

struct sigaction stand_in_for(int signal, struct sigaction action) {
  const bool is_fatal = is_among(kFatalSignals, signal);
  const bool is_handled = is_function(action.sa_handler);
  if (!is_fatal && !is_handled) return action;
  action.sa_sigaction = on_signal;
  action.sa_flags |= SA_SIGINFO | (is_handled ? 0 : SA_RESTART);
  if (is_fatal) action.sa_flags &= ~kResetHandler;
  if (signal == SIGSEGV) action.sa_flags |= SA_ONSTACK;
  return action;
}

}  // namespace

bool are_handlers_installed() { return signals.is_installed; }

int exchange_action(int signal, const struct sigaction* action, struct sigaction* previous) {
  if (!are_handlers_installed() || signal < 1 || signal >= NSIG)
    return __sigaction(signal, action, previous);
  Disposition& wanted = signals.wanted[static_cast<size_t>(signal)];
  const sighandler_t old_handler = wanted.handler;
  const int old_flags = wanted.flags;
  struct sigaction real {};
  if (action != nullptr) real = stand_in_for(signal, *action);
  // A vfork child, which shares the table, resets its handlers without changing that.
  if (is_ours(real) && !is_ours(*action)) {
    if (signal == SIGABRT && action->sa_handler != SIG_DFL && signals.abort_code.end == 0) {
      find_abort();
    }
    wanted.flags = action->sa_flags;
    wanted.handler = action->sa_handler;
  }
  const int result = __sigaction(signal, action != nullptr ? &real : nullptr, previous);
  if (result == 0 && previous != nullptr && is_ours(*previous)) {
    previous->sa_handler = old_handler;
    previous->sa_flags = (previous->sa_flags & ~kFlagsWeChange) | (old_flags & kFlagsWeChange);
  }
  return result;
}

void open_fault_signals() {
  uint64_t mask = 0;
  change_mask(SIG_UNBLOCK, kFaultSignals, &mask);
  hidden_mask = {hidden_mask.faults | (mask & kFaultSignals), mask & ~kFaultSignals};
}

bool read_word_opening_faults(uint64_t address, uint64_t& word) {
  constexpr uint64_t kReadFaults = signal_bit(SIGSEGV) | signal_bit(SIGBUS);
  uint64_t mask = 0;
  change_mask(SIG_UNBLOCK, kReadFaults, &mask);
  const bool is_read = ptmon_lab_read_word(address, word);
  are_faults_open = (mask & kReadFaults) == 0;
  if (!are_faults_open) change_mask(SIG_BLOCK, mask & kReadFaults);
  return is_read;
}

void deliver_postponed_signals() { change_mask(SIG_UNBLOCK, postponement.signals.exchange(0)); }

void install_signal_handlers() {
  signals.is_installed = true;
  for (int signal = 1; signal <= SIGSEGV; ++signal) {
    struct sigaction inherited {};
    if (is_among(kFatalSignals, signal) && __sigaction(signal, nullptr, &inherited) == 0) {
      exchange_action(signal, &inherited, nullptr);
    }
  }
}

}  // namespace ptmon::lab::runtime
