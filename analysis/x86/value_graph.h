// Where each value in a function comes from: static single assignment over registers and stack
// slots. Copies and added constants make no new node, so two registers that hold the same pointer
// have the same Value, and a stack address is the entry stack pointer plus a constant.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <vector>

#include "analysis/x86/function.h"

namespace ptmon::x86 {

using NodeId = uint32_t;

struct Value {
  NodeId node = 0;
  int64_t offset = 0;

  [[nodiscard]] Value plus(int64_t more) const {
    return {node,
            static_cast<int64_t>(static_cast<uint64_t>(offset) + static_cast<uint64_t>(more))};
  }
  auto operator<=>(const Value&) const = default;
};

struct Node {
  enum class Kind : uint8_t {
    kZero,       // constants are offsets from it
    kImageBase,  // and the module's addresses from this one
    kEntry,      // `reg` on entry to the function
    kUnknown,
    kLoad,       // inputs: the address, then what the function itself may have stored there
    kCompute,    // `operation` on the inputs
    kResult,     // `reg` after a call that may return something in it
    kAfterCall,  // the input, unless the call has changed it
    kMerge,      // a phi node: one of the inputs, by the path taken to `instruction`
  };

  Kind kind = Kind::kUnknown;
  Operation operation = Operation::kOther;
  Reg reg = kNoReg;
  uint16_t size = 8;            // of a load or an operand; for an address, the scale of its index
  bool stored_exactly = false;  // a load gives its second input, unless someone else wrote there
  Function::Index instruction = 0;
  std::vector<Value> inputs;
};

class ValueGraph {
 public:
  static constexpr NodeId kZero = 0;
  static constexpr NodeId kImageBase = 1;
  static constexpr NodeId entry_node(Reg reg) { return NodeId{2} + reg; }
  static constexpr NodeId kStack = 2 + format::kRsp;

  struct Store {
    Value address;
    Value value;
    uint16_t size = 0;
  };

  explicit ValueGraph(const Function& function);

  [[nodiscard]] const Node& node(NodeId id) const { return nodes_[id]; }
  [[nodiscard]] Value before(Function::Index index, Reg reg) const;
  [[nodiscard]] std::optional<Value> slot_before(Function::Index index, int64_t offset) const;

  // The words on the stack, by offset, that only the function itself can have changed.
  [[nodiscard]] std::map<int64_t, Value> private_words_before(Function::Index index) const;

  [[nodiscard]] std::optional<Value> load_address(Function::Index index) const {
    return effects_[index].load_address;
  }
  [[nodiscard]] std::optional<Value> loaded(Function::Index index) const {
    return effects_[index].loaded;
  }
  [[nodiscard]] const std::optional<Store>& store(Function::Index index) const {
    return effects_[index].store;
  }

  // The stored value; or, for a vector that was packed from several registers, each of them.
  [[nodiscard]] std::vector<Value> parts_of(const Store& store) const;

  // For a load, what its own block has just stored at that address. Unoptimized code reads back a
  // member that it has set, as std::lock_guard does its mutex.
  [[nodiscard]] std::optional<Value> stored_in_block(NodeId load) const;

  // The stack offsets whose addresses reach a callee or memory.
  [[nodiscard]] const std::set<int64_t>& escaped_offsets() const { return escaped_; }

 private:
  friend class ValueGraphBuilder;

  struct Slot {
    Value value;
    uint16_t size = 0;
    bool operator==(const Slot&) const = default;
  };
  struct State {
    std::array<Value, kRegCount> registers;
    std::map<int64_t, Slot> slots;
    bool operator==(const State&) const = default;
  };
  struct Effect {
    std::vector<std::pair<Reg, Value>> written;
    std::optional<Value> load_address;
    std::optional<Value> loaded;
    std::optional<Store> store;
  };

  [[nodiscard]] bool may_be_shared(int64_t offset) const;

  const Function& function_;
  std::vector<Node> nodes_;
  std::vector<State> block_entries_;
  std::vector<Effect> effects_;
  std::set<int64_t> escaped_;
  std::set<int64_t> spills_;
};

}  // namespace ptmon::x86
