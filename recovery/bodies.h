// Decodes functions. A body is all the code that a call can run without making another: it takes in
// cold parts, landing pads and the functions that it jumps to. Its edges are a superset of the real
// ones, since a missed edge would be a missed path.
#pragma once

#include <span>

#include "common/binary/effects.h"
#include "recovery/bounded.h"
#include "recovery/callees.h"
#include "recovery/frame_index.h"
#include "recovery/refusal.h"

namespace ptmon::recovery {

inline constexpr size_t kMostInstructions = 24'000;

struct Insn : x86::ExactInstruction {
  Callee callee;             // of a call, or of a jump that leaves the body
  uint64_t jumps_to = 0;     // within the body
  uint64_t landing_pad = 0;  // of a call
  bool falls_through = false;
  bool leaves = false;     // a jump that may stand for a call
  bool is_switch = false;  // an indirect jump that can only be to one of the body's cases
  uint32_t mark = 0;

  [[nodiscard]] bool is_indirect_jump() const {
    return flow == x86::Flow::kJump && jumps_to == 0 && !callee.is_import();
  }
};

struct Body {
  uint64_t entry = 0;
  Refusal flaw = Refusal::kNone;
  std::span<const Insn* const> insns;  // by address
  std::span<const uint64_t> cases;     // where its indirect jumps may lead
  bool has_unknown_tail_call = false;
  mutable std::optional<bool> is_only_called = {};  // see Bodies::is_only_called

  [[nodiscard]] std::optional<size_t> index_of(uint64_t address) const;
  [[nodiscard]] std::optional<size_t> index_of_call_before(uint64_t return_address) const;
};

class Bodies {
 public:
  void reset(Code& code, Callees& callees);

  // A body of more than `limit` instructions has the flaw kTooLarge.
  const Body& at(uint64_t entry, size_t limit = kMostInstructions);

  // Whether no tail call can lead to the body's entry. The first answer reads the whole module.
  bool is_only_called(const Body& body);

 private:
  Insn* decode_at(uint64_t address);
  bool describe_call(Insn& insn);
  void describe_jump(Insn& insn);
  Refusal visit(uint64_t address);
  Refusal explore(size_t first_insn, size_t limit);
  void note_ranges(size_t first_insn);
  [[nodiscard]] bool is_in_ranges(uint64_t address) const;
  [[nodiscard]] bool is_label(uint64_t address) const;
  bool starts_instruction(uint64_t address);
  void read_table(Insn& user, uint64_t next_constant, size_t first_case);
  Refusal find_cases(size_t first_insn, size_t first_case);
  bool has_unreached_code(const Body& body);
  void finish(Body& body, size_t first_insn, size_t first_case);

  Code* code_ = nullptr;
  Callees* callees_ = nullptr;
  CodeRange range_;
  uint32_t mark_ = 0;
  Body too_large_;
  AddressMap<Insn, kMostInstructions> insns_;
  AddressMap<Body, 2048> bodies_;
  Bounded<Insn*, 2 * kMostInstructions> members_;
  Bounded<uint64_t, 4096> cases_;
  Bounded<uint64_t, kMostInstructions> constants_;
  Bounded<CodeRange, 128> ranges_;  // the body's own, then those listed after them
  size_t own_range_count_ = 0;
};

}  // namespace ptmon::recovery
