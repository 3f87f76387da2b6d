#include "collector/crash/go_runtime.h"

#include <array>
#include <atomic>

#include "collector/loader/dynamic_symbols.h"
#include "collector/state/thread_table.h"
#include "common/os/dl_find_object.h"

namespace ptmon::collector {
namespace {

// Go passes a fault in C code on to the handler that was there before its own, which may mend it.
struct FirstHandler {
  std::atomic<sighandler_t> address = nullptr;
  std::atomic<bool> is_gos = false;
};
constinit std::array<FirstHandler, SIGSYS + 1> first_handlers{};

// Every module that holds Go's runtime and calls C exports this function.
bool is_in_go_module(sighandler_t handler) {
  dl_find_object found{};
  return _dl_find_object(reinterpret_cast<void*>(handler), &found) == 0 &&
         find_definition(*found.dlfo_link_map, "_cgo_topofstack") != nullptr;
}

}  // namespace

void note_host_handler(int signal, sighandler_t handler) {
  if (handler == SIG_DFL || handler == SIG_IGN || signal < 0 || signal > SIGSYS) return;
  FirstHandler& first = first_handlers[static_cast<size_t>(signal)];
  if (sighandler_t none = nullptr; first.address.compare_exchange_strong(none, handler))
    first.is_gos = is_in_go_module(handler);
}

bool is_fatal_in_go(sighandler_t handler, const siginfo_t& info, const ucontext_t& context,
                    bool is_abort) {
  const FirstHandler& first = first_handlers[static_cast<size_t>(info.si_signo)];
  if (!first.is_gos || first.address != handler || current_thread == nullptr) return false;
  // Go code runs on stacks of its own, where a fault becomes a panic that it may recover from. C
  // code runs on the thread's stack.
  const auto sp = static_cast<uintptr_t>(context.uc_mcontext.gregs[REG_RSP]);
  return is_abort || (info.si_code > 0 && current_thread->is_on_stack(sp));
}

}  // namespace ptmon::collector
