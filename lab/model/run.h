// What one run under the lab's library did, as plain data. A stepped run is one in which the
// library follows single instructions, for execution suppression.
#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "common/format/dump.h"
#include "common/model/calls.h"
#include "lab/protocol/event.h"
#include "lab/protocol/stepping.h"

namespace ptmon::lab {

struct LoadedModule {
  uint32_t number = 0;  // as in a SiteKey; from 1
  format::Module head;
  std::string path;
  bool is_probed = false;
};

struct ThreadRecord {
  ThreadKey key = 0;
  uint32_t tid = 0;
  uint64_t start_routine = 0;
  uint64_t start_argument = 0;
  uint64_t stack_begin = 0;
  uint64_t stack_end = 0;
  bool has_ended = false;
  // The step at which the thread was blocked or held in the end. It is not among the events.
  std::optional<Event> pending;
};

// A thread's registers and the top of its stack. The pc may be inside the lab's library.
struct StackSample {
  StepKey step;  // all zero for a sample that was taken where the run ended
  uint32_t thread = 0;
  format::Registers registers;
  std::vector<std::byte> stack;  // from the stack pointer up
};

struct SteppingConfig {
  SteppingStart start = {};
  std::vector<Suppression> suppressions = {};
};

struct SteppingResult {
  SteppingLog::Summary summary = {};
  std::map<OriginId, Origin> origins;  // those that the failure or a misuse goes back to
  std::vector<HeapNote> misuses;
  std::vector<HeapNote> frees;  // the latest
};

enum class Ending : uint8_t {
  kPassed,
  kStatus,
  kSignal,
  kLockCycle,
  kHang,
  kWrongOutput,   // by the oracle's judgement
  kUseAfterFree,  // the trace shows one, though the program ended well
  kCutShort,      // by the driver: it says nothing about the program
};

struct Outcome {
  Ending ending = Ending::kPassed;
  int code = 0;         // the exit status or the signal
  int signal_code = 0;  // si_code
  uint32_t thread = 0;  // that failed, or 0
  uint64_t fault_address = 0;

  [[nodiscard]] bool passed() const { return ending == Ending::kPassed; }
  [[nodiscard]] bool is_stuck() const {
    return ending == Ending::kHang || ending == Ending::kLockCycle;
  }
  [[nodiscard]] bool failed() const { return !passed() && ending != Ending::kCutShort; }
};

struct Run {
  Outcome outcome;
  uint32_t pid = 0;
  uint64_t started_at = 0;  // CLOCK_MONOTONIC
  uint64_t elapsed = 0;     // in real nanoseconds
  uint64_t clock = 0;       // the scheduler's, at the end
  std::vector<LoadedModule> modules;
  std::vector<ThreadRecord> threads;  // thread n is at n - 1
  std::vector<Event> events;
  uint64_t events_lost = 0;          // at the end, when the log was full
  std::vector<StackSample> samples;  // at the marked steps, and of the threads that failed
  CallTable calls;
  std::optional<SteppingResult> stepped;
  std::vector<uint32_t> cycle;  // each waits for a lock of the next
  uint32_t holds_given_up = 0;
  std::string errors;  // the end of the program's standard error

  // Where the site was in this run, or 0 if its module was not loaded.
  [[nodiscard]] uint64_t address_of(SiteKey site) const {
    for (const LoadedModule& module : modules) {
      if (module.number == module_of(site)) return module.head.bias + offset_of(site);
    }
    return 0;
  }
  // The scheduler's clock at the moment when the trace had so many events.
  [[nodiscard]] uint64_t time_after(size_t count) const {
    return count == 0 || events.empty() ? 0 : events[std::min(count, events.size()) - 1].time;
  }
  [[nodiscard]] StepKey step_of(const Event& event) const {
    return {event.site, threads[event.thread - 1].key, event.ordinal};
  }
};

}  // namespace ptmon::lab
