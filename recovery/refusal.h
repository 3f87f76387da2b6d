#pragma once

#include <cstdint>
#include <string_view>

namespace ptmon::recovery {

// Why a failure is not rolled back.
enum class Refusal : uint8_t {
  kNone,
  kNoSharedRead,
  kNoOuterLock,
  kSharedStore,
  kUnknownCall,
  kUnknownInstruction,
  kUncertainCalls,
  kOverwrittenInput,
  kBeyondCallers,
  kFreedMemory,
  kInsideLibrary,
  kUncertainTarget,
  kUnknownFlow,
  kNotASite,
  kSwitchedOff,
  kOutOfTime,
  kTooLarge,
};

struct RefusalText {
  std::string_view name;
  std::string_view reason;
};

constexpr RefusalText text_of(Refusal refusal) {
  switch (refusal) {
    case Refusal::kNone: return {"recoverable", "it can be rolled back"};
    case Refusal::kNoSharedRead:
      return {"no-shared-read", "no shared read feeds it, so a retry would fail again"};
    case Refusal::kNoOuterLock:
      return {"no-outer-lock", "no lock that another thread needs is taken on the way to it"};
    case Refusal::kSharedStore: return {"shared-store", "a shared store would be repeated"};
    case Refusal::kUnknownCall: return {"unknown-call", "I/O or an unknown call would be repeated"};
    case Refusal::kUnknownInstruction:
      return {"unknown-instruction", "an instruction with hidden effects would be repeated"};
    case Refusal::kUncertainCalls:
      return {"uncertain-locks", "the locks and blocks to give back are not certain"};
    case Refusal::kOverwrittenInput:
      return {"overwritten-input", "a value that the retry needs has been overwritten"};
    case Refusal::kBeyondCallers:
      return {"beyond-callers", "its cause lies in a caller that is too far up, or not known"};
    case Refusal::kFreedMemory: return {"freed-memory", "the retry would read freed memory"};
    case Refusal::kInsideLibrary:
      return {"inside-library", "it is inside a library routine that may have had effects"};
    case Refusal::kUncertainTarget:
      return {"uncertain-target", "a function may have run, and made the bad jump as a tail call"};
    case Refusal::kUnknownFlow:
      return {"unknown-flow", "its code has no unwind data, or jumps that cannot be followed"};
    case Refusal::kNotASite: return {"not-a-site", "no instruction that can fail starts there"};
    case Refusal::kSwitchedOff: return {"switched-off", "recovery is off"};
    case Refusal::kOutOfTime: return {"out-of-time", "it still failed after PTMON_RECOVER_MS"};
    case Refusal::kTooLarge: break;
  }
  return {"too-large", "its function is too large to analyse in time"};
}

// A refusal, and the instruction that causes it where there is one.
struct Verdict {
  Refusal refusal = Refusal::kNone;
  uint64_t culprit = 0;

  [[nodiscard]] bool accepts() const { return refusal == Refusal::kNone; }
};

}  // namespace ptmon::recovery
