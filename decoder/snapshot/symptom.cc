#include "decoder/snapshot/symptom.h"

#include <fmt/core.h>

#include <algorithm>
#include <csignal>

namespace ptmon::decoder {
namespace {

bool is_terminating(const Snapshot& snapshot, const std::vector<x86::Frame>& frames) {
  return std::ranges::any_of(frames, [&](const x86::Frame& frame) {
    const std::string& function = snapshot.catalog().site(snapshot.site_at(frame.site())).function;
    return function == "__cxa_throw" || function == "__cxa_rethrow" ||
           function == "__gxx_personality_v0";
  });
}

void describe_signal(const Snapshot& snapshot, Symptom& symptom) {
  const format::Process& process = snapshot.dump().process;
  symptom.name = signal_name(process.signal);
  symptom.is_fault = process.signal_code > 0;
  if ((process.signal == SIGSEGV || process.signal == SIGBUS) && symptom.is_fault) {
    symptom.detail = fmt::format("at address {:#x}", process.fault_address);
  }
  if (process.signal != SIGABRT) return;
  symptom.detail = snapshot.dump().note(format::NoteKind::kAbortMessage);
  while (symptom.detail.ends_with('\n')) symptom.detail.pop_back();
  const x86::CallEffect call = last_call(snapshot, symptom.frames);
  // Without a stack, the message is all there is to go by.
  if (call == x86::CallEffect::kAsserts ||
      (symptom.frames.empty() && symptom.detail.find("Assertion ") != std::string::npos)) {
    symptom.name = "assertion";
  } else if (call == x86::CallEffect::kThrows || is_terminating(snapshot, symptom.frames)) {
    symptom.name = "uncaught exception";
    symptom.is_exception = true;
  }
}

// A crash handler may end with kill(getpid(), signal), which looks like a signal from outside.
bool has_killed_itself(const Snapshot& snapshot) {
  return last_import(snapshot, snapshot.stack_of(snapshot.dump().process.failing_thread)) == "kill";
}

void describe_judgement(format::Judgement judgement, Symptom& symptom) {
  if (judgement == format::Judgement::kWrongOutput) {
    symptom.name = "wrong output";
    symptom.detail = "The program ended, but the oracle rejected what it did.";
  } else if (judgement == format::Judgement::kUseAfterFree) {
    symptom.name = "use after free";
    symptom.detail = "The program ended well, but it had used a block that was freed.";
  } else {
    symptom.name = "hang";
  }
}

}  // namespace

std::string signal_name(int signal) {
  const char* name = sigabbrev_np(signal);
  return name != nullptr ? fmt::format("SIG{}", name) : fmt::format("signal {}", signal);
}

std::string_view last_import(const Snapshot& snapshot, const std::vector<x86::Frame>& frames) {
  std::string_view entered;
  for (const x86::Frame& frame : frames) {
    const auto module = snapshot.module_at(frame.site());
    if (snapshot.is_in_monitor(frame.site())) continue;
    if (!module || module->is_runtime) {
      entered = module ? snapshot.routine_name_at(frame.site()) : "";
      continue;
    }
    const auto point = snapshot.point_at(frame.site());
    if (!point) return "";
    // Libraries call their allocators through pointers.
    const bool is_through_pointer = point->import().empty() && point->instruction().target == 0 &&
                                    x86::effect_of(entered) != x86::CallEffect::kUnknown;
    return is_through_pointer ? entered : point->import();
  }
  return "";
}

x86::CallEffect last_call(const Snapshot& snapshot, const std::vector<x86::Frame>& frames) {
  return x86::effect_of(last_import(snapshot, frames));
}

ThreadId thread_to_blame_for_hang(const Dump& dump) {
  auto thread = std::ranges::find_if(
      dump.threads, [](const auto& entry) { return entry.second.head.ended_at == 0; });
  for (size_t step = 0; thread != dump.threads.end() && step < dump.threads.size(); ++step) {
    const format::Thread& head = thread->second.head;
    const auto joined = dump.threads.find(static_cast<ThreadId>(head.waiting_for));
    if (head.waiting_in != format::SyncOp::kJoin || joined == dump.threads.end()) break;
    thread = joined;
  }
  return thread != dump.threads.end() ? thread->first : 0;
}

Symptom find_symptom(const Snapshot& snapshot) {
  const Dump& dump = snapshot.dump();
  Symptom symptom;
  symptom.thread = dump.process.failing_thread;
  if (!dump.cycle.empty() && dump.process.cause == format::Cause::kRequest)
    symptom.thread = dump.cycle[0];
  if (symptom.thread == 0 && dump.process.cause == format::Cause::kRequest) {
    symptom.thread = thread_to_blame_for_hang(dump);
  }
  // The kernel gives another process's signal to any thread, so that thread is not to blame.
  const bool is_killed = dump.process.cause == format::Cause::kSignal &&
                         dump.process.signal_code == SI_USER && !has_killed_itself(snapshot);
  if (is_killed) symptom.thread = thread_to_blame_for_hang(dump);
  symptom.is_hang = is_killed || dump.process.cause == format::Cause::kRequest ||
                    dump.process.cause == format::Cause::kLockCycle;
  symptom.frames = snapshot.stack_of(symptom.thread);
  if (dump.hunt && dump.hunt->head.judgement != format::Judgement::kNone) {
    describe_judgement(dump.hunt->head.judgement, symptom);
    return symptom;
  }

  switch (dump.process.cause) {
    case format::Cause::kSignal: describe_signal(snapshot, symptom); break;
    case format::Cause::kAssertion:
    case format::Cause::kCheck:
      symptom.name = dump.process.cause == format::Cause::kCheck ? "failed check" : "assertion";
      symptom.detail = dump.note(format::NoteKind::kAbortMessage);
      // The function that was entered has not run, and may be the program's own.
      if (symptom.frames.size() > 1) symptom.frames.erase(symptom.frames.begin());
      return symptom;
    case format::Cause::kExit:
      symptom.name = fmt::format("exit status {}", dump.process.exit_status);
      break;
    default:
      symptom.name = dump.cycle.empty() ? "hang or wrong result" : "deadlock";
      return symptom;
  }
  if (symptom.is_fault || symptom.is_hang || symptom.frames.empty()) return symptom;
  const auto interrupted = std::find_if(symptom.frames.begin() + 1, symptom.frames.end(),
                                        [](const x86::Frame& frame) { return frame.interrupted; });
  if (interrupted != symptom.frames.end()) {
    symptom.frames.erase(symptom.frames.begin(), interrupted);
    symptom.is_fault = true;
    if (symptom.detail.empty()) symptom.detail = "from a signal handler";
  }
  return symptom;
}

}  // namespace ptmon::decoder
