#include "lab/predict/code/address_role.h"

#include "lab/predict/code/uses.h"

namespace ptmon::lab::code {
namespace {

using x86::Operation;

bool looks_like_number(const x86::Node& node) {
  if (node.kind == x86::Node::Kind::kLoad) return node.size < 8;
  if (node.kind != x86::Node::Kind::kCompute) return node.kind == x86::Node::Kind::kZero;
  if (node.operation == Operation::kLoadAddress) return node.inputs[0] == x86::Value{};
  return node.size < 8 || node.operation == Operation::kShiftLeft ||
         node.operation == Operation::kShiftRight || node.operation == Operation::kMultiply;
}

AddressRole role_in_sum(const x86::Function& function, const x86::Node& sum, uint32_t which,
                        AddressRole role) {
  if (sum.operation == Operation::kLoadAddress && sum.size > 1) {
    return which == 0 ? AddressRole::kBase : AddressRole::kNumber;
  }
  if (sum.operation == Operation::kAdd && sum.size < 8) return AddressRole::kNumber;
  if (role == AddressRole::kBase) return role;
  const x86::Value other = sum.inputs[1 - which];
  if (other.node == x86::ValueGraph::kStack || address_in(function.image(), other)) {
    return AddressRole::kNumber;
  }
  return looks_like_number(function.values().node(other.node)) ? AddressRole::kBase
                                                               : AddressRole::kEither;
}

// A conditional move, an exchange, or a move between halves of a vector.
bool passes_words_on(const x86::Instruction& instruction) {
  const bool exchanges = instruction.load() != nullptr && instruction.store() != nullptr;
  return (instruction.inputs & x86::bit(x86::kFlags)) != 0 || exchanges ||
         instruction.destination.size > 8 || instruction.source.size > 8;
}

}  // namespace

AddressRole role_in(const x86::Function& function, const x86::Node& node, uint32_t which,
                    AddressRole role) {
  if (node.kind == x86::Node::Kind::kLoad && which == 0) return AddressRole::kNone;
  if (node.kind != x86::Node::Kind::kCompute) return role;
  if (node.reg == x86::kFlags) return AddressRole::kNone;
  if (role >= AddressRole::kNumber) return role;
  switch (node.operation) {
    case Operation::kAdd:
    case Operation::kLoadAddress: return role_in_sum(function, node, which, role);
    case Operation::kSubtract:
      return node.size == 8 && which == 0 ? AddressRole::kEither : AddressRole::kNumber;
    case Operation::kAnd: {
      // This aligns a pointer, or takes a tag off it.
      const x86::Value mask = node.inputs[1 - which];
      const bool keeps_most = mask.node == x86::ValueGraph::kZero &&
                              static_cast<uint64_t>(mask.offset) > uint64_t{UINT32_MAX};
      return node.size == 8 && keeps_most ? role : AddressRole::kNumber;
    }
    case Operation::kOther:
      return passes_words_on(function.instruction(node.instruction)) ? role : AddressRole::kNumber;
    default: return AddressRole::kNumber;
  }
}

}  // namespace ptmon::lab::code
