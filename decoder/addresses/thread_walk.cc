#include "decoder/addresses/thread_walk.h"

#include <algorithm>

#include "decoder/addresses/recorded_calls.h"

namespace ptmon::decoder::addresses {
namespace {

using x86::CallEffect;
using x86::Flow;

constexpr size_t kDeepestStack = 4096;

class ThreadWalk {
 public:
  ThreadWalk(const Snapshot& snapshot, const ThreadPaths& paths, const Conflicts& conflicts,
             CodeCache& code, AccessLog& log)
      : snapshot_(snapshot),
        dump_(snapshot.dump()),
        paths_(paths),
        code_(code),
        log_(log),
        machine_(log, paths.thread, conflicts) {
    if (dump_.trace_setup && dump_.trace_setup->failed_thread == paths.thread)
      failure_ = dump_.trace_setup->registers;
    if (paths.is_from_start) start_ = dump_.threads.at(paths.thread).head.start_routine;
  }

  void run() {
    if (const auto copy = dump_.start_arguments.find(paths_.thread);
        copy != dump_.start_arguments.end() && paths_.is_from_start) {
      machine_.set_time({copy->second.head.begin, copy->second.head.end});
      machine_.learn_memory(Term::constant(dump_.threads.at(paths_.thread).head.start_argument),
                            copy->second.bytes);
    }
    const Path* before = nullptr;
    for (const Path* path : paths_.paths) {
      if (before != nullptr && !path->continues(*before)) {
        arrive(0);
        start_afresh();
        start_ = 0;
      }
      follow(*path, before == nullptr ? paths_.first_block : 0);
      before = path;
    }
    arrive(0);
    learn_from_failure();
    learn_from_recorded_calls(snapshot_.calls(), paths_.thread, hooked_, log_.terms);
  }

 private:
  struct ShadowFrame {
    uint32_t context = 0;
    Term stack_pointer = {};       // after the return; lazy binding pushes more before it leaves
    const Code* import = nullptr;  // the instruction by which it has left the program
    std::optional<size_t> hooked = {};
    std::vector<size_t> library_accesses = {};
  };

  void follow(const Path& path, size_t first_block) {
    std::multimap<size_t, const RegisterSample*> samples;
    for (const RegisterSample& sample : paths_.samples) {
      if (sample.path == &path) samples.emplace(sample.block, &sample);
    }
    auto next_break = std::ranges::lower_bound(path.breaks, first_block, {}, &Path::Break::block);
    for (size_t block = first_block;; ++block) {
      for (; next_break != path.breaks.end() && next_break->block == block; ++next_break)
        take_break(next_break->interrupted);
      if (block >= path.blocks.size()) return;
      const Interval time = path.time_of(block);
      arrive(path.blocks[block].address(), time);
      const auto [first, last] = samples.equal_range(block);
      uint64_t address = path.blocks[block].address();
      for (unsigned left = path.blocks[block].instructions(); left > 0; --left) {
        for (auto entry = first; entry != last; ++entry) {
          if (entry->second->registers.pc() == address) learn(*entry->second);
        }
        const Code* code = code_.at(address, time.begin);
        if (code == nullptr) {
          start_afresh();
          break;
        }
        step(*code);
        address = code->next();
      }
    }
  }

  // Program order holds whatever the estimates of time say.
  void set_time(const Interval& time) {
    time_ = {std::max(time_.begin, earlier_by(time.begin, kSlack)),
             std::max(time_.end, time.end + std::min(kSlack, format::kForever - time.end))};
    machine_.set_time(time_);
  }

  void start_afresh() {
    machine_.forget_everything();
    drop_frames();
    last_ = nullptr;
  }

  void drop_frames() {
    frames_.assign(1, {});
    machine_.set_context(0);
  }

  void take_break(uint64_t interrupted) {
    if (interrupted == 0) {
      has_left_ = true;
      return;
    }
    arrive(interrupted);
    interrupted_ = interrupted;
  }

  // The thread is about to run the instruction there. 0 is for the end of what is known.
  void arrive(uint64_t address, const std::optional<Interval>& time = std::nullopt) {
    const bool has_left = std::exchange(has_left_, false);
    uint64_t expected = std::exchange(interrupted_, 0);
    const bool was_in_kernel =
        has_left && last_ != nullptr && last_->instruction.operation == x86::Operation::kSystemCall;
    if (was_in_kernel) expected = last_->instruction.end();
    if (expected != 0 && address != expected) divert(expected);
    const Interval left_at = time_;
    if (time) set_time(*time);
    if (has_left && !was_in_kernel) come_back(address, left_at);
  }

  // A signal has taken the thread away.
  void divert(uint64_t from) {
    if (failure_ && from == failure_->pc()) {
      note_failure();
      const Code* code = dump_.process.signal_code > 0 ? code_.at(from, time_.begin) : nullptr;
      if (code != nullptr) machine_.attempt(*code);
    }
    start_afresh();
  }

  // The thread is back from code that a filter leaves out. Unless it is a plain return, as with a
  // callback or longjmp, nothing is known of its registers.
  void come_back(uint64_t address, const Interval& left_at) {
    const ShadowFrame& frame = frames_.back();
    if (last_ == nullptr || last_->instruction.flow == Flow::kReturn || address == 0 ||
        address != log_.contexts[frame.context].return_address) {
      return start_afresh();
    }
    const CallEffect effect = frame.import != nullptr ? frame.import->effect : CallEffect::kUnknown;
    const bool is_service = effect == CallEffect::kAllocates || effect == CallEffect::kFrees ||
                            effect == CallEffect::kSynchronizes;
    // The C++ runtime's routines call the hooks with arguments of their own.
    if (is_service && !frame.import->import.starts_with("_ZNSt")) enter_hook(left_at);
    machine_.return_unseen(frame.stack_pointer, is_service ? sizeof(uint64_t) : 256);
    leave_frame();
  }

  void enter_hook(const Interval& time) {
    ShadowFrame& frame = frames_.back();
    if (frame.hooked || frame.context == 0) return;
    frame.hooked = hooked_.size();
    hooked_.push_back({log_.contexts[frame.context].return_address,
                       {time.begin, format::kForever},
                       machine_.value_of(format::kRdi),
                       {}});
  }

  void enter_frame(uint64_t return_address) {
    if (frames_.size() == kDeepestStack) drop_frames();
    const uint32_t caller = frames_.back().context;
    const auto [entry, is_new] = contexts_.try_emplace({caller, return_address},
                                                       static_cast<uint32_t>(log_.contexts.size()));
    if (is_new) log_.contexts.push_back({caller, return_address});
    frames_.push_back({entry->second, machine_.value_of(format::kRsp).plus(sizeof return_address)});
    machine_.set_context(entry->second);
  }

  void leave_frame() {
    const ShadowFrame frame = std::move(frames_.back());
    frames_.pop_back();
    if (frames_.empty()) frames_.emplace_back();
    machine_.set_context(frames_.back().context);
    if (frame.hooked) {
      hooked_[*frame.hooked].time.end = time_.end;
      hooked_[*frame.hooked].result = machine_.value_of(format::kRax);
    }
    for (const size_t number : frame.library_accesses)
      log_.times[log_.accesses[number].time].end = time_.end;
    machine_.set_time(time_);
  }

  // Logs a call of strlen or memcpy as one access. Such routines read past their strings and store
  // under masks, so their own instructions would mislead.
  std::vector<size_t> log_library_call(const Code& code) {
    const CallEffect effect = code.effect;
    if (effect < CallEffect::kReadsFirst || effect > CallEffect::kFills) return {};
    const bool has_size = code.import.find("mem") <= 2 && !code.import.ends_with("chr");
    const auto size = has_size ? std::optional<x86::Reg>(format::kRdx) : std::nullopt;
    const bool writes = effect == CallEffect::kCopies || effect == CallEffect::kFills;
    // The call gets an interval of its own, which leave_frame ends.
    machine_.set_time({time_.begin, format::kForever});
    std::vector<size_t> numbers;
    if (effect == CallEffect::kReadsBoth || effect == CallEffect::kCopies)
      numbers.push_back(
          machine_.log_library_access(code, format::kRsi, size, Access::kLibraryRead));
    numbers.push_back(machine_.log_library_access(
        code, format::kRdi, size, writes ? Access::kLibraryWrite : Access::kLibraryRead));
    machine_.set_time(time_);
    return numbers;
  }

  void step(const Code& code) {
    const x86::Instruction& instruction = code.instruction;
    if (instruction.address == start_) {
      log_.terms.equate(machine_.value_of(format::kRdi),
                        Term::constant(dump_.threads.at(paths_.thread).head.start_argument));
      start_ = 0;
    }
    // A failed assertion comes to the monitor by a call, and not by a signal.
    if (failure_ && code.owner == Owner::kMonitor && instruction.address == failure_->pc())
      note_failure();
    if (code.owner == Owner::kMonitor && last_ != nullptr && last_->owner != Owner::kMonitor &&
        last_->instruction.flow != Flow::kReturn)
      enter_hook(time_);
    last_ = &code;

    // The jump in the PLT names the routine once more.
    const bool leaves_program =
        !code.import.empty() &&
        (instruction.flow == Flow::kCall || frames_.back().import == nullptr ||
         frames_.back().import->import != code.import);
    std::vector<size_t> library_accesses =
        leaves_program ? log_library_call(code) : std::vector<size_t>();
    if (!machine_.execute(code)) drop_frames();
    if (instruction.flow == Flow::kCall) enter_frame(instruction.end());
    if (instruction.flow == Flow::kReturn) leave_frame();
    if (!leaves_program) return;
    frames_.back().import = &code;
    frames_.back().library_accesses = std::move(library_accesses);
  }

  void learn(const RegisterSample& sample) {
    machine_.learn_registers(sample.registers);
    machine_.learn_memory(machine_.value_of(format::kRsp), sample.stack);
  }

  // The thread may pass the failing instruction many times. Only the last is the failure.
  void note_failure() {
    at_failure_ = machine_.state();
    failure_time_ = time_;
  }

  void learn_from_failure() {
    constexpr uint64_t kLongestStop = 1'000'000'000;
    if (!at_failure_ || !failure_ || !dump_.trace_setup ||
        failure_time_.end < earlier_by(dump_.trace_setup->stopped_at, kLongestStop))
      return;
    Terms& terms = log_.terms;
    for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
      if (const auto& term = at_failure_->registers[reg])
        terms.equate(*term, Term::constant(failure_->values[reg]));
    }
    // The frames of the failure are in the dump, unless the thread has left them.
    const format::Registers& at_dump = dump_.threads.at(paths_.thread).head.registers;
    if (dump_.process.failing_thread != paths_.thread ||
        at_dump.sp() > failure_->sp() + sizeof(uint64_t))
      return;
    for (const auto& [place, slot] : at_failure_->stack.all()) {
      const Term address = terms.resolve(place);
      const auto value = address.is_constant() && address.offset > failure_->sp()
                             ? snapshot_.read(address.offset, slot.size)
                             : std::nullopt;
      if (value) terms.equate(slot.value, Term::constant(*value));
    }
  }

  const Snapshot& snapshot_;
  const Dump& dump_;
  const ThreadPaths& paths_;
  CodeCache& code_;
  AccessLog& log_;
  Machine machine_;

  std::vector<ShadowFrame> frames_{1};
  std::map<std::pair<uint32_t, uint64_t>, uint32_t> contexts_;
  std::vector<HookedCall> hooked_;
  const Code* last_ = nullptr;
  Interval time_;
  uint64_t interrupted_ = 0;
  bool has_left_ = false;
  uint64_t start_ = 0;  // the start routine, until the thread gets there
  std::optional<format::Registers> failure_;
  std::optional<Machine::State> at_failure_;
  Interval failure_time_;
};

}  // namespace

void walk_thread(const Snapshot& snapshot, const ThreadPaths& paths, const Conflicts& conflicts,
                 CodeCache& code, AccessLog& log) {
  ThreadWalk(snapshot, paths, conflicts, code, log).run();
}

}  // namespace ptmon::decoder::addresses
