#include "collector/rollback/signal_frames.h"

#include <sys/ucontext.h>

#include <csignal>

#include "collector/rollback/workspace.h"
#include "collector/state/process.h"
#include "collector/state/self_memory.h"
#include "common/os/kernel_action.h"

namespace ptmon::collector {
namespace {

bool comes_at_any_time(int signal) {
  constexpr int kCancel = 32;
  constexpr int kSetId = 33;
  // A watchdog may send it. The kernel shows our handler for it, whether or not the host has one.
  if (signal == SIGABRT) return process.has_abort_handler;
  constexpr std::array kOthers{SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP, SIGSYS, kCancel, kSetId};
  return std::find(kOthers.begin(), kOthers.end(), signal) == kOthers.end();
}

// A frame shows by its code segment, and by a pointer to the vector registers just above it. These
// count words back from that pointer.
constexpr size_t kPointerWord = offsetof(mcontext_t, fpregs) / sizeof(uint64_t);
constexpr size_t kBackToPc = kPointerWord - REG_RIP;
constexpr size_t kBackToSegments = kPointerWord - REG_CSGSFS;
constexpr uint64_t kUserCodeSegment = 0x33;
constexpr uint64_t kFarthestVectors = 1024;

}  // namespace

HostHandlers find_host_handlers() {
  static constinit std::atomic<bool> exist = false;
  static constinit std::atomic<bool> use_signal_stack = false;
  for (int signal = 1; signal < NSIG; ++signal) {
    if (!comes_at_any_time(signal)) continue;
    os::KernelAction action;
    if (!os::read_action(signal, action)) return {true, true};
    // A one-shot handler that has run leaves only its flags.
    if (!action.has_handler() && (action.flags & SA_RESETHAND) == 0) continue;
    exist = true;
    if ((action.flags & SA_ONSTACK) != 0) use_signal_stack = true;
  }
  return {exist, use_signal_stack};
}

bool holds_signal_frame(uint64_t begin, uint64_t end, const recovery::CodeSet& code) {
  const auto is_runtime = [](uint64_t pc) { return loaded_code().is_runtime(pc); };
  std::array<uint64_t, 128> words{};
  for (uint64_t at = begin & ~uint64_t{7}; at < end; at += (words.size() - kBackToPc) * 8) {
    const auto part = std::span(words).first(std::min<uint64_t>(words.size(), (end - at) / 8));
    if (read_memory(at, std::as_writable_bytes(part)) != part.size_bytes()) return true;
    for (size_t i = kBackToPc; i < part.size(); ++i) {
      const bool is_frame = part[i] - (at + 8 * i) < kFarthestVectors &&
                            (part[i - kBackToSegments] & 0xffff) == kUserCodeSegment;
      const uint64_t pc = part[i - kBackToPc];
      if (is_frame && (code.may_contain(pc) || is_runtime(pc))) return true;
    }
  }
  return false;
}

}  // namespace ptmon::collector
