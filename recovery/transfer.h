// Runs one node on a State, and notes which memory it touches.
#pragma once

#include "recovery/graph.h"
#include "recovery/state.h"

namespace ptmon::recovery {

// base + index * scale.
struct Place {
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

struct Facts {
  Place load;
  Place store;
  Value sp;              // before the node
  Value first_argument;  // of a call
  Value second_argument;
  Value target;                 // of an indirect call or jump
  Convention convention;        // of a call
  x86::Lanes clobbers;          // what a call may write, apart from the code that is in the graph
  FrameSet reads_frames = 0;    // any byte of these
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

  // As of the latest entry that `apply` has seen.
  [[nodiscard]] const Value& at_entry(ContextId context, x86::Reg reg) const {
    return entries_[context][reg];
  }

 private:
  [[nodiscard]] FrameSet frames_of(const Value& value) const { return frames_of(value, context_); }
  [[nodiscard]] FrameSet frames_in(const x86::Lanes& lanes) const;
  [[nodiscard]] Value narrowed(Value value, unsigned size) const;
  [[nodiscard]] Place place_of(const x86::MemoryOperand& operand) const;
  [[nodiscard]] const Routine* routine_that_returned(const Value& value) const;
  [[nodiscard]] Place classified(Place place, bool is_store) const;

  [[nodiscard]] bool accesses_local() const;
  [[nodiscard]] FrameSet frames_with_arguments() const;
  [[nodiscard]] FrameSet frames_passed_in(const x86::Lanes& lanes) const;
  [[nodiscard]] FrameSet exposed_frames() const;

  Value load(const Place& place);
  void store(const Place& place, const Value& value, x86::Reg saves = x86::kNoReg);
  Value read(const x86::Operand& operand, unsigned size);
  bool write(const x86::Operand& operand, const Value& value);
  void spoil(const x86::Lanes& lanes, FrameSet frames);
  void escape(FrameSet frames) { facts_->reads_frames |= state_->escape(frames); }

  bool apply_exactly(const Step& step);
  bool apply_sum(const Step& step);
  void apply_push(const Step& step);
  void apply_pop(x86::Reg reg);
  void apply_roughly(const Step& step);
  ZeroFlag zero_flag_after(const Step& step);
  void apply_plain(const Step& step);
  Convention convention_at(const Step& call);
  void lend(const Routine* routine, FrameSet lent);
  void note_call(const Node& node);
  void renew_preserved_registers();
  void apply_call(const Node& node);
  Value move_stack_pointer(int64_t amount, unsigned into_depth);
  void apply_enter(const Node& node);
  void apply_return();
  void apply_throw();

  const Graph& graph_;
  Bounded<std::array<Value, x86::kGeneralCount>, kMostContexts> entries_;

  // Of the node in hand.
  NodeId id_ = 0;
  ContextId context_ = 0;
  State* state_ = nullptr;
  Facts* facts_ = nullptr;
};

}  // namespace ptmon::recovery
