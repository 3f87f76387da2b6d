// Decides which of a routine's instructions may touch memory that another thread uses.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "common/binary/zydis.h"
#include "lab/probes/module_code.h"

namespace ptmon::lab {

class SiteFinder {
 public:
  // `linkage` is where the GOT is.
  SiteFinder(const x86::Image& image, std::span<const x86::Range> linkage);

  void begin_routine(x86::Range range);
  void add(const x86::Decoded& decoded, const x86::Instruction& instruction);
  std::vector<CodeSite> end_routine();

 private:
  // Places in a frame are offsets from the canonical frame address.
  static constexpr int64_t kAnywhere = INT64_MIN;
  static constexpr int64_t kNowhere = INT64_MAX;

  struct Candidate {
    CodeSite site;
    int64_t frame_end = 0;  // of the bytes that it touches
  };

  void add_operand(const x86::Decoded& decoded, const x86::Instruction& instruction,
                   const x86::MemoryOperand& operand);
  void note_escape(const x86::Instruction& instruction);
  [[nodiscard]] bool is_constant(const x86::MemoryOperand& operand) const;
  // Nothing unless the register points into the frame there.
  [[nodiscard]] std::optional<int64_t> place_in_frame(uint64_t address, x86::Reg reg,
                                                      int64_t displacement) const;

  const x86::Image& image_;
  std::span<const x86::Range> linkage_;
  bool has_fixed_address_ = false;
  std::vector<Candidate> candidates_;
  int64_t lowest_escape_ = kNowhere;
};

}  // namespace ptmon::lab
