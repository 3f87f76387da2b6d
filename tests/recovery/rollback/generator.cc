// Random functions, with branches, loops, switches and calls around the statements.

#include <utility>

#include "tests/recovery/rollback/statements.h"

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
constexpr RegSet kWideResults = kResults | bit(kRcx) | bit(kRsi) | bit(kR8);
constexpr RegSet kVectors = ((RegSet{1} << Statements::kVectors) - 1) << x86::kXmm0;

// Scratch registers that a function saves, as under ms_abi or preserve_all.
struct Keeping {
  RegSet registers = 0;
  bool pushes = false;  // otherwise it moves them to its frame, as mcount does
};

struct Function {
  uint64_t entry = 0;
  RegSet writes = 0;   // may
  RegSet results = 0;  // defined at its return
  RegSet keeps = 0;
  uint64_t pointer = 0;  // the address of a word that holds its entry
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
    program_.results = failing_->results | failing_->keeps;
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

  void call_sink(unsigned arguments) {
    for (unsigned i = 0; i < arguments; ++i) any_.define(x86::kArgumentRegs[i]);
    if (arguments == 3) pass_arguments(bit(x86::kXmm0) | bit(x86::kXmm0 + 1));
    call_import(static_cast<Stub>(kSink0 + arguments));
  }

  void call_helper() { call(helpers_[any_.below(static_cast<unsigned>(helpers_.size()))]); }

  void call_unusual_import() {
    const unsigned choice = any_.below(4);
    if (choice == 0 && (any_.writable & bit(kRbx)) != 0) {
      for (const Reg reg : kWideArguments) any_.define(reg);
      return call_import(kWideSink);
    }
    if (choice == 1 && (any_.writable & bit(kR12)) != 0) {
      call_import(kClobber);
      any_.defined &= ~bit(kR12);
      return;
    }
    out_.emit(M(CALL), {absolute(kImportSlots + 8UL * kProfile)});
    any_.defined &= ~(bit(kR10) | bit(kR11) | bit(x86::kFlags));
    written_ |= bit(kR10);
  }

  void call(const Function& callee) {
    pass_arguments(kAtEntry);
    const unsigned way = any_.below(8);
    if (way == 0) {
      out_.emit(M(CALL), {absolute(callee.pointer)});
    } else if (way == 1) {
      // As a TLS descriptor is called.
      out_.emit(M(MOV), {general(kRax, 4), immediate(static_cast<int64_t>(callee.pointer))});
      out_.emit(M(CALL), {memory(kRax, 0)});
    } else {
      out_.land(out_.jump(M(CALL)), callee.entry);
    }
    note_return_from(callee);
  }

  // As with GCC's -fipa-ra, what the callee leaves alone stays defined.
  void note_return_from(const Function& callee) {
    any_.defined = (any_.defined & ~callee.writes) | (callee.results & callee.writes);
    calls_out_ |= (callee.writes & bit(kR11)) != 0;
    written_ |= callee.writes;
  }

  void effect() {
    switch (any_.below(may_call() ? 8 : 3)) {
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
      case 4:
      case 5: return call_unusual_import();
      default: call_sink(any_.below(4));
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

  // What the first callee has kept goes on to the second, with or without a change in between.
  void fail_between_calls() {
    pass_arguments(kAtEntry);
    helpers_.empty() || any_.below(3) == 0 ? call_unusual_import() : call_helper();
    block(2);
    fail();
    call_sink(3);
  }

  [[nodiscard]] bool may_call() const { return !is_leaf_ && !is_holding_; }

  void block(unsigned most) {
    ++depth_;
    for (unsigned count = any_.below(most + 1); count > 0; --count) {
      const unsigned choice = any_.below(depth_ < kDeepest ? 28 : 22);
      if (choice < 18) any_.emit_any();
      if ((choice == 18 || choice == 19) && (any_.writable & bit(kRax)) != 0) effect();
      if ((choice == 20 || choice == 21) && may_call() && !helpers_.empty()) call_helper();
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
    if (shape < 4) may_call() && any_.below(2) == 0 ? fail_between_calls() : fail();
    --depth_;
    block(5);
  }

  // Saves the registers, or restores them.
  void keep(const Keeping& keeping, bool saves) {
    std::vector<Reg> registers;
    for (Reg reg = 0; reg < x86::kRegCount; ++reg) {
      if ((keeping.registers & bit(reg)) != 0) registers.push_back(reg);
    }
    const auto bytes = static_cast<int64_t>(registers.size()) * (keeping.pushes ? 8 : 16);
    if (bytes == 0) return;
    if (saves && !keeping.pushes) out_.emit(M(SUB), {general(kRsp), immediate(bytes)});
    for (size_t i = 0; i < registers.size(); ++i) {
      const Reg reg = registers[saves || !keeping.pushes ? i : registers.size() - 1 - i];
      const bool is_vector = reg >= x86::kXmm0;
      const Argument value = is_vector ? xmm(reg - x86::kXmm0) : general(reg);
      const Argument slot = memory(kRsp, 16 * static_cast<int64_t>(i), is_vector ? 16 : 8);
      if (keeping.pushes) {
        out_.emit(saves ? M(PUSH) : M(POP), {value});
      } else {
        out_.emit(is_vector ? M(MOVUPS) : M(MOV), {saves ? slot : value, saves ? value : slot});
      }
    }
    if (!saves && !keeping.pushes) out_.emit(M(ADD), {general(kRsp), immediate(bytes)});
    out_.frame.offset += bytes;
  }

  Keeping choose_keeping(bool fails) {
    if (any_.below(fails ? 6 : 2) != 0) return {};
    const bool pushes = any_.below(2) == 0;
    const RegSet chosen = any_.below(2) == 0 ? ~RegSet{0} : random_();
    return {chosen & ((kScratch & ~bit(kR11)) | (pushes ? 0 : kVectors)), pushes};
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
    const Keeping keeping = choose_keeping(fails);
    keep(keeping, true);
    const std::vector<Reg> saved = open_frame();
    fails ? failing_block() : block(6);
    if (is_outermost) show_state();

    if (!is_leaf_) out_.emit(M(ADD), {general(kRsp), immediate(kFrameBytes)});
    for (auto reg = saved.rbegin(); reg != saved.rend(); ++reg) out_.emit(M(POP), {general(*reg)});
    keep(keeping, false);
    out_.frame = {kRsp, 8};
    any_.defined = (any_.defined | x86::kCalleeSaved) & ~bit(x86::kFlags);
    if (!helpers_.empty() && keeping.registers == 0 && any_.below(5) == 0) {
      pass_arguments(kAtEntry);
      out_.land(out_.jump(M(JMP)), helpers_[0].entry);
      note_return_from(helpers_[0]);
    } else {
      out_.emit(M(RET));
    }
    // A long callee is not copied into the graph, but only scanned.
    if (!fails && any_.below(3) == 0) out_.pad(1024);
    made.keeps = keeping.registers;
    made.writes =
        (written_ | own_scratch | ~RegSet{0xffff} | (calls_out_ ? kScratch : 0)) & ~made.keeps;
    made.results = any_.defined & ~made.keeps & (any_.below(4) == 0 ? kWideResults : kResults);
    made.pointer = kFunctionPointers + 8 * program_.functions.size();
    program_.put(made.pointer, made.entry, 8);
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
