// The transfer function of the analysis in values.h: runs one node on a State, and notes which
// memory the node touches.
#pragma once

#include "recovery/graph.h"
#include "recovery/state.h"

namespace ptmon::recovery {

// The memory at base + index * scale.
struct MemoryRef {
  enum Kind : uint8_t {
    kNone,
    kSum,       // no access: the node only computes this address
    kConstant,  // read-only, or thread-local and only read
    kSlot,      // private stack, at the offset in `base`
    kFrames,    // private stack, somewhere in `Facts::reads_frames`
    kFresh,     // in the block that the maker of `base` allocated
    kShared,
  };

  Value base;
  Value index;
  uint16_t size = 0;
  uint8_t scale = 0;
  Kind kind = kNone;
};

// What holds for a node on every path to it.
struct Facts {
  MemoryRef load;
  MemoryRef store;
  Value sp;              // before the node
  Value first_argument;  // of a call
  Value second_argument;
  Value target;                 // of an indirect call or jump
  Convention convention;        // of a call
  x86::Lanes clobbers;          // what a call may write, apart from the code that is in the graph
  FrameSet reads_frames = 0;    // the node may read any byte of these frames
  FrameSet exposed_frames = 0;  // those that any target of a call or an indirect jump could reach
  bool is_reached = false;
};

class Transfer {
 public:
  explicit Transfer(const Graph& graph) : graph_(graph) {}

  State initial_state();
  void apply(NodeId id, State& state, Facts& facts);

  // The frames into which a value may point, as seen from a context.
  [[nodiscard]] FrameSet frames_of(const Value& value, ContextId context) const;
  [[nodiscard]] unsigned depth_of(int64_t offset, ContextId context) const;

  // A register's value on entry to a context, as of the latest entry that `apply` has seen.
  [[nodiscard]] const Value& at_entry(ContextId context, x86::Reg reg) const {
    return entries_[context][reg];
  }

 private:
  [[nodiscard]] FrameSet frames_of(const Value& value) const { return frames_of(value, context_); }
  [[nodiscard]] FrameSet frames_in(const x86::Lanes& lanes) const;
  [[nodiscard]] Value narrowed(Value value, unsigned size) const;
  [[nodiscard]] MemoryRef ref_of(const x86::MemoryOperand& operand) const;
  [[nodiscard]] const Routine* routine_that_returned(const Value& value) const;
  [[nodiscard]] MemoryRef classified(MemoryRef ref, bool is_store) const;

  [[nodiscard]] bool accesses_local() const;
  [[nodiscard]] FrameSet frames_with_arguments() const;
  [[nodiscard]] FrameSet frames_passed_in(const x86::Lanes& lanes) const;
  [[nodiscard]] FrameSet exposed_frames() const;

  Value load(const MemoryRef& ref);
  void store(const MemoryRef& ref, const Value& value, x86::Reg saves = x86::kNoReg);
  Value read(const x86::Operand& operand, unsigned size);
  bool write(const x86::Operand& operand, const Value& value);
  void clobber(const x86::Lanes& lanes, FrameSet frames);
  void escape(FrameSet frames) { facts_->reads_frames |= state_->escape(frames); }

  bool apply_exactly(const Insn& insn);
  bool apply_sum(const Insn& insn);
  void apply_push(const Insn& insn);
  void apply_pop(x86::Reg reg);
  void apply_roughly(const Insn& insn);
  ZeroFlag zero_flag_after(const Insn& insn);
  void apply_plain(const Insn& insn);
  Convention convention_at(const Insn& call);
  void pass_pointers(const Routine* routine, FrameSet passed);
  void note_call(const Node& node);
  void renew_preserved_registers();
  void apply_call(const Node& node);
  Value move_stack_pointer(int64_t amount, unsigned into_depth);
  void apply_enter(const Node& node);
  void apply_return();
  void apply_throw();

  const Graph& graph_;
  Bounded<std::array<Value, x86::kGeneralCount>, kMostContexts> entries_;

  // The node that `apply` is working on.
  NodeId id_ = 0;
  ContextId context_ = 0;
  State* state_ = nullptr;
  Facts* facts_ = nullptr;
};

}  // namespace ptmon::recovery
