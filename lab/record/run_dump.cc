#include "lab/record/run_dump.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <csignal>
#include <map>
#include <random>

#include "common/error.h"
#include "common/format/block_packer.h"
#include "common/os/dump_folder.h"
#include "common/os/replace_file.h"
#include "lab/record/trace_records.h"

namespace ptmon::lab {
namespace {

using format::RecordWriter;
using format::SyncOp;

std::string program_of(const Run& run) {
  for (const LoadedModule& module : run.modules) {
    if (module.head.role == format::ModuleRole::kExecutable) return module.path;
  }
  return "program";
}

format::Judgement judgement_of(Ending ending) {
  switch (ending) {
    case Ending::kHang: return format::Judgement::kHang;
    case Ending::kWrongOutput: return format::Judgement::kWrongOutput;
    case Ending::kUseAfterFree: return format::Judgement::kUseAfterFree;
    default: return format::Judgement::kNone;
  }
}

format::Process process_of(const Run& run, uint64_t id) {
  const Outcome& outcome = run.outcome;
  format::Process process{
      .run_id = id,
      .started_at = run.started_at,
      .dumped_at = run.started_at + std::max(run.clock, run.time_after(run.events.size())) + 1,
      .wall_clock = os::read_clock(CLOCK_REALTIME),
      .pid = std::max(run.pid, 1U),
      .failing_thread = outcome.failed() ? outcome.thread : 0,
      .verdict = outcome.failed()   ? format::Verdict::kFailed
                 : outcome.passed() ? format::Verdict::kPassed
                                    : format::Verdict::kLive};
  if (outcome.ending == Ending::kSignal) {
    process.cause = format::Cause::kSignal;
    process.signal = outcome.code;
    process.signal_code = outcome.signal_code;
    process.fault_address = outcome.fault_address;
    process.signalled_at = process.dumped_at;
  } else if (outcome.ending == Ending::kLockCycle) {
    process.cause = format::Cause::kLockCycle;
    if (outcome.thread == 0 && !run.cycle.empty()) process.failing_thread = run.cycle[0];
  } else if (outcome.ending != Ending::kHang && outcome.ending != Ending::kCutShort) {
    process.cause = format::Cause::kExit;
    process.exit_status = outcome.code;
  }
  return process;
}

// What glibc or the C++ runtime said before it aborted. The program's own last words are not that.
std::string_view abort_message_in(std::string_view errors) {
  while (errors.ends_with('\n')) errors.remove_suffix(1);
  const auto line_start = [&](size_t position) { return errors.rfind('\n', position) + 1; };
  size_t start = line_start(errors.size());
  const std::string_view last = errors.substr(start);
  if (last.starts_with("  what():") && start >= 2) return errors.substr(line_start(start - 2));
  constexpr std::array<std::string_view, 8> kMarks{
      "Assertion ", "terminate called", "pure virtual", "double free",
      "free(): ",   "alloc(): ",        "corrupted ",   "*** "};
  const bool is_known = std::ranges::any_of(
      kMarks, [&](std::string_view mark) { return last.find(mark) != std::string_view::npos; });
  return is_known ? last : std::string_view();
}

const StackSample* sample_at(const Run& run, const StepKey& step, uint32_t thread) {
  const auto found = std::find_if(run.samples.rbegin(), run.samples.rend(), [&](const auto& each) {
    return each.step == step && (step != StepKey{} || each.thread == thread);
  });
  return found != run.samples.rend() ? &*found : nullptr;
}

// A thread that has entered a wait stands before its second half.
SyncOp waited_in(Action pending) {
  switch (pending) {
    case Action::kWake: return SyncOp::kCondWait;
    case Action::kLeave: return SyncOp::kBarrierArrive;
    case Action::kLock:
    case Action::kReadLock:
    case Action::kWait:
    case Action::kTake:
    case Action::kJoin: return sync_op_of(pending);
    default: return SyncOp::kNone;
  }
}

std::vector<format::Thread> threads_of(const Run& run, uint64_t dumped_at) {
  std::vector<format::Thread> heads;
  std::map<uint64_t, uint32_t> with_routine;
  for (const ThreadRecord& thread : run.threads) {
    format::Thread head{.registers = {},
                        .start_routine = thread.start_routine,
                        .start_argument = thread.start_argument,
                        .stack_begin = thread.stack_begin,
                        .stack_anchor = thread.stack_end,
                        .started_at = heads.empty() ? run.started_at : dumped_at,
                        .ended_at = thread.has_ended ? dumped_at : 0,
                        .number = static_cast<uint32_t>(heads.size() + 1),
                        .tid = thread.tid,
                        .routine_ordinal = with_routine[thread.start_routine]++};
    if (thread.pending && !thread.has_ended) {
      head.waiting_in = waited_in(thread.pending->action);
      head.waiting_for = thread.pending->address;
      head.waiting_site = run.address_of(thread.pending->site) + 1;
    }
    heads.push_back(head);
  }
  for (const Event& event : run.events) {
    const uint64_t number = event.action == Action::kCreate ? event.address : event.thread;
    if (number - 1 >= heads.size()) continue;
    format::Thread& head = heads[number - 1];
    head.started_at = std::min(head.started_at, run.started_at + event.time);
    if (event.action == Action::kEnd) head.ended_at = run.started_at + event.time;
  }
  return heads;
}

void write_threads(RecordWriter& writer, const Run& run, uint64_t dumped_at) {
  for (format::Thread& head : threads_of(run, dumped_at)) {
    if (const StackSample* sample = sample_at(run, {}, head.number)) {
      head.registers = sample->registers;
      writer.write(format::Memory{sample->registers.sp()}, sample->stack);
    }
    writer.write(head);
  }
  for (const uint32_t member : run.cycle) writer.write(format::CycleMember{member});
}

void write_step(RecordWriter& writer, const Run& run, const ProvenAccess& access) {
  Event event = access.event;
  const StackSample* sample = sample_at(run, access.step, event.thread);
  // Where the thread still stands before the step, this run knows its address and its stack.
  bool is_pending = false;
  if (!access.executed && event.thread - 1 < run.threads.size()) {
    const std::optional<Event>& pending = run.threads[event.thread - 1].pending;
    if (pending && pending->site == access.step.site && pending->ordinal == access.step.ordinal) {
      is_pending = true;
      event.address = pending->address;
      if (sample == nullptr) sample = sample_at(run, {}, event.thread);
    }
  }
  const format::ProofStep head{
      .registers = sample != nullptr ? sample->registers : format::Registers{},
      .site = run.address_of(access.step.site & ~kCountedSite),
      .address = event.address,
      .time = access.executed ? run.started_at + event.time : format::kForever,
      .size = event.size,
      .thread = event.thread,
      .call = event.action == Action::kLockFailed ? SyncOp::kMutexLock : sync_op_of(event.action),
      .writes = event.writes(),
      .is_address_foreign = !access.executed && !is_pending && access.part == format::Part::kRacing,
      .part = access.part};
  writer.write(head, sample != nullptr ? format::Bytes(sample->stack) : format::Bytes());
}

void write_proof(RecordWriter& writer, const Run& run, const Proof& proof) {
  writer.write(format::Proof{proof.failing_runs, proof.passing_runs, proof.kind},
               format::bytes_of(proof.found_by));
  for (const ProvenAccess& access : proof.accesses) write_step(writer, run, access);
  for (const format::Reversal& reversal : proof.reversals) {
    ensure(std::max(reversal.first, reversal.then) < proof.accesses.size(),
           "a reversal names two of the proof's accesses");
    writer.write(reversal);
  }
}

void write_calls(RecordWriter& writer, const CallTable& table) {
  for (const ProbedFunction& function : table.functions) {
    writer.write(format::Function{function.entry}, format::bytes_of(function.name));
    for (const FunctionVariable& variable : function.variables)
      writer.write(variable.head, format::bytes_of(variable.name + '\0' + variable.field));
  }
  for (const ProbedCall& call : table.calls)
    writer.write(call.head, std::as_bytes(std::span(call.values)));
}

std::string contents_of(const Run& run, const DumpExtras& extras, const format::Process& process) {
  TraceRecords trace = select_records(run, extras.proof);
  trace.head.judgement = judgement_of(run.outcome.ending);
  std::string contents;
  const auto packer = std::make_unique<format::BlockPacker>();
  RecordWriter writer(format::kDumpMagic, contents, packer.get());
  writer.write(process, format::bytes_of(program_of(run)));
  writer.write(
      format::Cost{.sources = format::kSync, .threads = static_cast<uint32_t>(run.threads.size())});
  const std::string_view message = process.signal == SIGABRT ? abort_message_in(run.errors) : "";
  if (!message.empty())
    writer.write(format::Note{format::NoteKind::kAbortMessage}, format::bytes_of(message));
  std::vector<std::string_view> probed;
  for (const LoadedModule& module : run.modules) {
    // Its code is in no file, and a hunt does not copy it.
    if (module.head.role == format::ModuleRole::kVdso) continue;
    writer.write(module.head, format::bytes_of(module.path));
    if (module.is_probed) probed.push_back(os::file_name(module.path));
  }
  write_threads(writer, run, process.dumped_at);
  writer.write(trace.head, format::bytes_of(fmt::format("{}", fmt::join(probed, ", "))));
  if (extras.companion_of != 0) writer.write(format::Companion{extras.companion_of});
  if (extras.proof != nullptr) write_proof(writer, run, *extras.proof);
  if (extras.isolation != nullptr) {
    writer.write(extras.isolation->head);
    for (const ProvenAccess& access : extras.isolation->chain) write_step(writer, run, access);
  }
  trace.write(writer);
  write_calls(writer, run.calls);
  writer.finish();
  return contents;
}

std::filesystem::path unused_path(const std::filesystem::path& folder, const Run& run,
                                  const format::Process& process) {
  const std::string program = program_of(run);
  std::string_view name = os::file_name(program).substr(0, 100);
  // Readers pass over hidden files.
  while (name.starts_with('.')) name.remove_prefix(1);
  const std::string_view verdict = run.outcome.failed()   ? "failed"
                                   : run.outcome.passed() ? "passed"
                                                          : "live";
  for (unsigned number = 1;; ++number) {
    std::filesystem::path path =
        folder / fmt::format("{}-{}-{}-{}-{}.{}{}", name, process.wall_clock / os::kSecond, run.pid,
                             process.run_id % 100'000, number, verdict, format::kDumpSuffix);
    std::error_code ignored;
    if (!std::filesystem::exists(path, ignored)) return path;
  }
}

}  // namespace

uint64_t new_run_id() {
  std::random_device random;
  return uint64_t{random()} << 32 | random();
}

std::filesystem::path write_dump(const std::filesystem::path& folder, const Run& run,
                                 const DumpExtras& extras) {
  const format::Process process = process_of(run, extras.run_id);
  std::filesystem::path path = unused_path(folder, run, process);
  os::Path named;
  named << folder.native();
  const os::Descriptor opened = os::open_folder(named, true);
  const int error = opened.valid() ? os::replace_file(path, contents_of(run, extras, process), 0600)
                                   : opened.error();
  if (error != 0) {
    throw Error(fmt::format("cannot write a dump in {}: {}. Make room there, or give another --dir",
                            folder.string(), os::folder_error_text(error)));
  }
  return path;
}

}  // namespace ptmon::lab
