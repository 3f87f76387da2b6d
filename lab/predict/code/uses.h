// A function's value graph read forward: where each value goes, if it goes anywhere.
#pragma once

#include <map>
#include <optional>
#include <span>
#include <vector>

#include "analysis/x86/value_graph.h"

namespace ptmon::lab::code {

inline constexpr std::array<x86::Reg, 3> kResultRegs{format::kRax, format::kRdx, x86::kXmm0};

struct Use {
  enum class Kind : uint8_t {
    kInput,    // `which` input of the node `where`. For the others, `where` is an instruction
    kAddress,  // or the target of a call
    kCount,    // of a string instruction
    kStored,
    kCondition,
    kArgument,  // in the register `which`
    kReturned,  // likewise
  };

  Kind kind = Kind::kInput;
  uint32_t where = 0;
  uint32_t which = 0;
};

class Uses {
 public:
  using Index = x86::Function::Index;

  explicit Uses(const x86::Function& function);

  [[nodiscard]] std::span<const Use> of(x86::NodeId node) const;
  [[nodiscard]] std::optional<x86::NodeId> result_of(Index call, x86::Reg reg) const;
  [[nodiscard]] std::span<const x86::NodeId> merges_in(x86::Function::BlockId block) const;
  [[nodiscard]] std::span<const x86::NodeId> loads_from(x86::Value address) const;

  // Whether the function's returns differ in what they leave in rax.
  [[nodiscard]] bool has_several_results() const { return has_several_results_; }

 private:
  void add(x86::Value value, Use use);
  void add_address(x86::Value address, Index index);
  void add_instruction(Index index);
  void add_transfer(Index index);
  void add_inputs(x86::NodeId id);

  const x86::Function& function_;
  const x86::ValueGraph& graph_;
  std::vector<std::vector<Use>> uses_;
  std::vector<x86::NodeId> pending_;
  std::map<std::pair<Index, x86::Reg>, x86::NodeId> results_;
  std::map<x86::Function::BlockId, std::vector<x86::NodeId>> merges_;
  std::map<x86::Value, std::vector<x86::NodeId>> loads_;
  std::optional<x86::Value> result_;
  bool has_several_results_ = false;
};

// A number, or an address in the module or in the frame.
inline bool is_fixed(x86::Value value) {
  return value.node <= x86::ValueGraph::kImageBase || value.node == x86::ValueGraph::kStack;
}

// The address in the module's file that a value is, if it is one.
std::optional<uint64_t> address_in(const x86::Image& image, x86::Value value);

}  // namespace ptmon::lab::code
