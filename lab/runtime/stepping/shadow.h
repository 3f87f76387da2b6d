// A Definition for each byte of the address space, in a radix tree. Bytes that agree share one, a
// page or a word at a time. Only the running thread may use it.
#pragma once

#include "lab/protocol/stepping.h"

namespace ptmon::lab::runtime {

class Shadow {
 public:
  void fill(uint64_t address, uint64_t size, const Definition& definition) {
    walk<Walk::kFill>(root_, 0, 0, address, end_of(address, size),
                      [&](Definition& each, uint64_t) { each = definition; });
  }

  // Both call `visit(definition, address)` for each stretch that agrees, in order.
  template <typename Visit>
  void read(uint64_t address, uint64_t size, const Visit& visit) {
    walk<Walk::kRead>(root_, 0, 0, address, end_of(address, size), visit);
  }
  template <typename Visit>
  void change(uint64_t address, uint64_t size, const Visit& visit) {
    walk<Walk::kChange>(root_, 0, 0, address, end_of(address, size), visit);
  }

  Definition at(uint64_t address) {
    Definition found;
    read(address, 1, [&](const Definition& each, uint64_t) { found = each; });
    return found;
  }

 private:
  enum class Walk { kRead, kChange, kFill };
  struct Node {
    Definition definition;
    uint32_t children = 0;  // kept when they are joined again, for the next split
    bool is_split = false;
  };

  // How many bytes a node of each level stands for, as powers of two.
  static constexpr std::array<unsigned, 7> kBits{47, 38, 29, 20, 11, 3, 0};

  static uint64_t end_of(uint64_t address, uint64_t size) {
    constexpr uint64_t kEnd = uint64_t{1} << kBits[0];
    return address < kEnd && size < kEnd - address ? address + size : kEnd;
  }

  static Node* children_of(const Node& node);
  static bool split(Node& node, size_t count);

  template <Walk kWalk, typename Visit>
  static void walk(Node& node, size_t level, uint64_t base, uint64_t begin, uint64_t end,
                   const Visit& visit) {
    if (begin >= end) return;
    const bool is_covered = end - begin == uint64_t{1} << kBits[level];
    if (kWalk == Walk::kFill && is_covered) node.is_split = false;
    if (!node.is_split && (is_covered || kWalk == Walk::kRead))
      return visit(node.definition, begin);
    const unsigned bits = kBits[level + 1];
    if (!node.is_split && !split(node, size_t{1} << (kBits[level] - bits))) return;
    for (uint64_t index = (begin - base) >> bits; begin < end; ++index) {
      const uint64_t first = base + (index << bits);
      const uint64_t next =
          first + (uint64_t{1} << bits) < end ? first + (uint64_t{1} << bits) : end;
      walk<kWalk>(children_of(node)[index], level + 1, first, begin, next, visit);
      begin = next;
    }
  }

  Node root_;
};

}  // namespace ptmon::lab::runtime
