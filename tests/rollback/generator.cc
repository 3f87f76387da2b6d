// Random functions, with branches, loops, switches and calls around the statements.

#include <utility>

#include "tests/rollback/statements.h"

#define M(name) ZYDIS_MNEMONIC_##name

namespace ptmon::testing {
namespace {

using namespace format;  // NOLINT(google-build-using-namespace): the register names
using x86::bit;
using x86::Reg;
using x86::RegSet;

constexpr RegSet kScratch = 0xffff & ~x86::kCalleeSaved;
constexpr RegSet kAtEntry = x86::kCalleeSaved | bit(kRdi) | bit(kRsi) | bit(kRdx) | bit(kRcx) |
                            bit(x86::kXmm0) | bit(x86::kXmm0 + 1);

constexpr RegSet kResults = bit(kRax) | bit(kRdx) | bit(x86::kXmm0) | bit(x86::kXmm0 + 1);

struct Function {
  uint64_t entry = 0;
  RegSet writes = 0;   // may
  RegSet results = 0;  // defined at its return
};

class Generator {
 public:
  Generator(Program& program, uint32_t seed) : program_(program), random_(seed) {}

  void run() {
    for (unsigned count = any_.below(3); count > 0; --count)
      helpers_.push_back(function(false, false));
    for (unsigned callers = any_.below(3);; --callers) {
      failing_ = function(true, callers == 0);
      if (callers == 0) break;
    }
    program_.entry = failing_->entry;
    program_.results = failing_->results;
    program_.write_unwind_index();
  }

 private:
  void call_import(Stub stub) {
    out_.emit(M(CALL), {absolute(kImportSlots + 8UL * stub)});
    any_.defined = (any_.defined & x86::kCalleeSaved) | bit(kRax);
    calls_out_ = true;
  }

  void pass_arguments(RegSet registers) {
    for (Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
      if ((registers & kScratch & bit(reg)) != 0) any_.define(reg);
    }
    for (unsigned number = 0; number < 2; ++number) {
      const RegSet reg = bit(static_cast<Reg>(x86::kXmm0 + number));
      if ((registers & reg & ~any_.defined) != 0) out_.emit(M(PXOR), {xmm(number), xmm(number)});
      any_.defined |= registers & reg;
    }
  }

  // As with GCC's -fipa-ra, what the callee leaves alone stays defined.
  void call(const Function& callee) {
    pass_arguments(kAtEntry);
    out_.land(out_.jump(M(CALL)), callee.entry);
    any_.defined = (any_.defined & ~callee.writes) | (callee.results & callee.writes);
    calls_out_ |= (callee.writes & bit(kR11)) != 0;
    written_ |= callee.writes;
  }

  void effect() {
    const unsigned arguments = any_.below(4);
    switch (any_.below(may_call() ? 6 : 3)) {
      case 0:
        return out_.emit(M(MOV), {absolute(kOutput + 8UL * any_.below(4)), general(any_.source())});
      case 1: return out_.emit(M(ADD), {absolute(kOutput), immediate(1)});
      case 2:
        if (!is_outermost_ || any_.below(3) != 0) return;
        out_.emit(M(LEA), {general(kRax), any_.slot(8)});
        out_.emit(M(MOV), {absolute(kPublished), general(kRax)});
        any_.defined &= ~bit(kRax);
        return;
      case 3: return any_.define(kRdi), call_import(kSleep);
      default:
        for (unsigned i = 0; i < arguments; ++i) any_.define(x86::kArgumentRegs[i]);
        call_import(static_cast<Stub>(kSink0 + arguments));
    }
  }

  template <typename Body>
  void branch(Body body) {
    any_.need_flags();
    const uint64_t skip = out_.jump(any_.one_of({M(JZ), M(JNZ), M(JB), M(JNB), M(JL)}));
    const RegSet before = any_.defined;
    body();
    if (any_.below(2) == 0) return out_.land(skip), void(any_.defined &= before);
    const RegSet first = std::exchange(any_.defined, before);
    const uint64_t join = out_.jump(M(JMP));
    out_.land(skip);
    block(2);
    out_.land(join);
    any_.defined &= first;
  }

  template <typename Body>
  void loop(Body body) {
    const Argument counter =
        memory(any_.slot_base, any_.first_slot + 8L * (Statements::kSlots + depth_), 4);
    out_.emit(M(MOV), {counter, immediate(1 + any_.below(3))});
    const RegSet before = any_.defined &= ~bit(x86::kFlags);
    const uint64_t head = out_.here();
    body();
    for (Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
      if ((before & bit(reg)) != 0) any_.define(reg);
    }
    for (unsigned number = 0; number < Statements::kVectors; ++number) {
      if ((before & ~any_.defined & bit(static_cast<Reg>(x86::kXmm0 + number))) != 0) {
        out_.emit(M(PXOR), {xmm(number), xmm(number)});
      }
    }
    out_.emit(M(SUB), {counter, immediate(1)});
    out_.land(out_.jump(M(JNZ)), head);
  }

  // Each case falls into the next, so only the table shows that the later ones are entered.
  void switch_through_table() {
    const uint64_t table = std::exchange(next_table_, next_table_ + 32);
    const Reg index = any_.target(true);
    out_.emit(M(AND), {general(index, 4), immediate(3)});
    out_.emit(M(JMP), {memory(x86::kNoReg, static_cast<int64_t>(table), 8, index, 8)});
    const RegSet before = any_.defined;
    for (uint64_t i = 0; i < 4; ++i) {
      program_.put(table + 8 * i, out_.here(), 8);
      any_.defined &= before;
      block(1);
    }
  }

  void fail_by_assertion() {
    out_.emit(M(CMP), {absolute(kLatePointer), immediate(0)});
    const uint64_t holds = out_.jump(M(JNZ));
    const RegSet before = any_.defined;
    for (unsigned i = 0; i < 4; ++i)
      out_.emit(M(MOV), {general(x86::kArgumentRegs[i], 4), immediate(i)});
    call_import(kAssertFail);
    out_.land(holds);
    any_.defined = before;
  }

  void fail() {
    if (failing_) return call(*failing_);
    const unsigned kind = any_.below(may_call() ? 4 : 2);
    if (kind == 2) return fail_by_assertion();
    const Reg pointer = any_.target(false);
    out_.emit(M(MOV), {general(pointer), absolute(kind == 3 ? kLateText : kLatePointer)});
    any_.writable &= ~bit(pointer);
    is_holding_ = true;
    block(3);
    is_holding_ = false;
    any_.writable |= bit(pointer);
    if (kind != 3) return out_.emit(M(MOV), {general(any_.target(false)), memory(pointer, 8)});
    out_.emit(M(MOV), {general(kRdi), general(pointer)});
    call_import(kLength);
  }

  [[nodiscard]] bool may_call() const { return !is_leaf_ && !is_holding_; }

  void block(unsigned most) {
    ++depth_;
    for (unsigned count = any_.below(most + 1); count > 0; --count) {
      const unsigned choice = any_.below(depth_ < kDeepest ? 28 : 22);
      if (choice < 18) any_.emit_any();
      if ((choice == 18 || choice == 19) && (any_.writable & bit(kRax)) != 0) effect();
      if ((choice == 20 || choice == 21) && may_call() && !helpers_.empty()) {
        call(helpers_[any_.below(static_cast<unsigned>(helpers_.size()))]);
      }
      if (choice >= 22 && choice < 25) branch([&] { block(3); });
      if (choice == 25 || choice == 26) loop([&] { block(3); });
      if (choice == 27) switch_through_table();
    }
    --depth_;
  }

  void failing_block() {
    block(5);
    ++depth_;
    const unsigned shape = any_.below(depth_ < 2 ? 6 : 1);
    if (shape == 4) branch([&] { failing_block(); });
    if (shape == 5) loop([&] { failing_block(); });
    if (shape < 4) fail();
    --depth_;
    block(5);
  }

  std::vector<Reg> open_frame() {
    const bool has_frame_pointer = any_.below(2) == 0;
    std::vector<Reg> saved;
    for (const Reg reg : {kRbp, kRbx, kR12, kR13}) {
      if ((reg != kRbp || !has_frame_pointer) && any_.below(2) == 0) continue;
      out_.emit(M(PUSH), {general(saved.emplace_back(reg))});
      if (out_.frame.reg == kRsp) out_.frame.offset += 8;
      if (reg != kRbp || !has_frame_pointer) {
        any_.writable |= bit(reg);
        any_.defined &= ~bit(reg);
        continue;
      }
      out_.emit(M(MOV), {general(kRbp), general(kRsp)});
      out_.frame.reg = kRbp;
    }
    // A leaf keeps its slots in the red zone.
    if (!is_leaf_) out_.emit(M(SUB), {general(kRsp), immediate(kFrameBytes)});
    if (!is_leaf_ && !has_frame_pointer) out_.frame.offset += kFrameBytes;
    any_.slot_base = has_frame_pointer ? kRbp : kRsp;
    any_.first_slot = is_leaf_ ? -kFrameBytes : 0;
    if (has_frame_pointer)
      any_.first_slot = -kFrameBytes - 8 * static_cast<int64_t>(saved.size() - 1);
    for (int64_t slot = 0; slot < Statements::kSlots; ++slot) {
      out_.emit(M(MOV),
                {memory(any_.slot_base, any_.first_slot + 8 * slot), general(any_.source())});
    }
    return saved;
  }

  // So that a wrong value cannot go unnoticed for want of a reader.
  void show_state() {
    for (unsigned i = 0; i < 3; ++i) out_.emit(M(MOV), {absolute(kOutput), general(any_.source())});
    out_.emit(M(MOV), {general(kRax), any_.slot(8)});
    any_.defined |= bit(kRax);
  }

  Function function(bool fails, bool is_outermost) {
    Function made{.entry = out_.here()};
    is_outermost_ = is_outermost;
    is_leaf_ = !(fails && failing_) && any_.below(3) == 0;
    calls_out_ = false;
    written_ = 0;
    out_.frame = {kRsp, 8};
    any_.defined = kAtEntry;
    any_.writable =
        kScratch & ~bit(kR11) & ~(fails ? 0 : random_() & (bit(kR8) | bit(kR9) | bit(kR10)));
    const RegSet own_scratch = any_.writable;
    const std::vector<Reg> saved = open_frame();
    fails ? failing_block() : block(6);
    if (is_outermost) show_state();

    if (!is_leaf_) out_.emit(M(ADD), {general(kRsp), immediate(kFrameBytes)});
    for (auto reg = saved.rbegin(); reg != saved.rend(); ++reg) out_.emit(M(POP), {general(*reg)});
    out_.frame = {kRsp, 8};
    any_.defined = (any_.defined | x86::kCalleeSaved) & ~bit(x86::kFlags);
    if (!helpers_.empty() && any_.below(5) == 0) {
      const uint64_t start = (pass_arguments(kAtEntry), out_.here());
      call(helpers_[0]);
      program_.put(start, 0xe9, 1);  // a tail call
    } else {
      out_.emit(M(RET));
    }
    made.writes = written_ | own_scratch | ~RegSet{0xffff} | (calls_out_ ? kScratch : 0);
    made.results = any_.defined & kResults;
    program_.functions.emplace_back(made.entry, out_.here());
    return made;
  }

  static constexpr unsigned kDeepest = 4;
  static constexpr int64_t kFrameBytes = 8L * (Statements::kSlots + kDeepest + 2);

  Program& program_;
  std::mt19937 random_;
  Assembler out_{program_};
  Statements any_{out_, random_};
  std::vector<Function> helpers_;
  std::optional<Function> failing_;
  uint64_t next_table_ = kTables;
  unsigned depth_ = 0;
  RegSet written_ = 0;
  bool is_leaf_ = false;
  bool is_outermost_ = false;
  bool is_holding_ = false;  // a pointer that a call would spoil
  bool calls_out_ = false;
};

}  // namespace

Program generate_program(uint32_t seed) {
  Program program;
  Generator(program, seed).run();
  return program;
}

}  // namespace ptmon::testing
