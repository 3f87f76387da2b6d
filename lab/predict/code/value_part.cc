#include "lab/predict/code/value_part.h"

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

Part part_in_sum(const x86::Function& function, const x86::Node& sum, uint32_t which, Part part) {
  if (sum.operation == Operation::kLoadAddress && sum.size > 1) {
    return which == 0 ? Part::kBase : Part::kNumber;
  }
  if (sum.operation == Operation::kAdd && sum.size < 8) return Part::kNumber;
  if (part == Part::kBase) return part;
  const x86::Value other = sum.inputs[1 - which];
  if (other.node == x86::ValueGraph::kStack || address_in(function.image(), other)) {
    return Part::kNumber;
  }
  return looks_like_number(function.values().node(other.node)) ? Part::kBase : Part::kEither;
}

// A conditional move, an exchange, or a move between halves of a vector.
bool passes_words_on(const x86::Instruction& instruction) {
  const bool exchanges = instruction.load() != nullptr && instruction.store() != nullptr;
  return (instruction.inputs & x86::bit(x86::kFlags)) != 0 || exchanges ||
         instruction.destination.size > 8 || instruction.source.size > 8;
}

}  // namespace

Part part_in(const x86::Function& function, const x86::Node& node, uint32_t which, Part part) {
  if (node.kind == x86::Node::Kind::kLoad && which == 0) return Part::kNone;
  if (node.kind != x86::Node::Kind::kCompute) return part;
  if (node.reg == x86::kFlags) return Part::kNone;
  if (part >= Part::kNumber) return part;
  switch (node.operation) {
    case Operation::kAdd:
    case Operation::kLoadAddress: return part_in_sum(function, node, which, part);
    case Operation::kSubtract: return node.size == 8 && which == 0 ? Part::kEither : Part::kNumber;
    case Operation::kAnd: {
      // This aligns a pointer, or takes a tag off it.
      const x86::Value mask = node.inputs[1 - which];
      const bool keeps_most = mask.node == x86::ValueGraph::kZero &&
                              static_cast<uint64_t>(mask.offset) > uint64_t{UINT32_MAX};
      return node.size == 8 && keeps_most ? part : Part::kNumber;
    }
    case Operation::kOther:
      return passes_words_on(function.instruction(node.instruction)) ? part : Part::kNumber;
    default: return Part::kNumber;
  }
}

}  // namespace ptmon::lab::code
