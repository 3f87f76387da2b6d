#include "analysis/symbols/local_variables.h"

#include <dwarf.h>

#include <algorithm>
#include <map>
#include <utility>

#include "analysis/symbols/types.h"

namespace ptmon::symbols {

class LocalVariablesReader {
 public:
  LocalVariablesReader(DebugInfo& info, const x86::Function& function, LocalVariables& result)
      : info_(info), function_(function), values_(function.values()), result_(result) {}

  void read() {
    std::optional<Dwarf_Die> scope = info_.function_at(function_.entry());
    if (!scope) return;
    for (Index index = 0; index < function_.size(); ++index) {
      const auto& store = values_.store(index);
      if (store && store->address.node == x86::ValueGraph::kStack)
        stores_by_slot_.emplace(store->address.offset, index);
    }
    frame_base_ = find_frame_base(*scope);
    read_scope(*scope, 0);
  }

 private:
  using Index = x86::Function::Index;
  using Stretch = LocalVariables::Stretch;

  struct Declared {
    Dwarf_Die variable;
    Dwarf_Die type;
    std::optional<Dwarf_Die> pointee;
  };

  [[nodiscard]] Index first_from(uint64_t address) const {
    Index low = 0;
    for (Index high = function_.size(); low < high;) {
      const Index middle = low + (high - low) / 2;
      if (function_.instruction(middle).address < address) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low;
  }

  // The stack address that a register holds in the body, which the prologue does not yet show.
  [[nodiscard]] std::optional<int64_t> usual_stack_offset(x86::Reg reg) const {
    constexpr Index kSamples = 64;
    std::map<int64_t, int> votes;
    for (Index index = 0; index < function_.size(); index += function_.size() / kSamples + 1) {
      const x86::Value value = values_.before(index, reg);
      if (value.node == x86::ValueGraph::kStack) ++votes[value.offset];
    }
    const auto best =
        std::ranges::max_element(votes, {}, [](const auto& vote) { return vote.second; });
    return best != votes.end() ? std::optional(best->first) : std::nullopt;
  }

  [[nodiscard]] std::optional<int64_t> find_frame_base(Dwarf_Die& function) const {
    const Dwarf_Op* base = sole_operation(function, DW_AT_frame_base);
    const uint8_t atom = base != nullptr ? base->atom : 0;
    if (atom == DW_OP_call_frame_cfa) return 8;
    if (atom < DW_OP_reg0 || atom > DW_OP_reg15) return std::nullopt;
    return usual_stack_offset(static_cast<x86::Reg>(atom - DW_OP_reg0));
  }

  void add_pointer(const Declared& declared, x86::Value value, Stretch stretch) {
    if (!declared.pointee || value.node <= x86::ValueGraph::kImageBase ||
        value.node == x86::ValueGraph::kStack)
      return;
    result_.pointers_[value.node].push_back({*declared.pointee, value.offset, stretch});
  }

  // The register may be given a new value while the variable stays in it.
  void add_in_register(const Declared& declared, x86::Reg reg, int64_t offset, Stretch stretch) {
    std::optional<x86::Value> last;
    for (Index index = stretch.first; declared.pointee && index < stretch.end; ++index) {
      const bool may_be_new = !last || function_.block_of(index) != function_.block_of(index - 1) ||
                              (function_.instruction(index - 1).outputs & x86::bit(reg)) != 0;
      if (!may_be_new) continue;
      const x86::Value value = values_.before(index, reg).plus(offset);
      if (std::exchange(last, value) != value) add_pointer(declared, value, {index, stretch.end});
    }
  }

  void add_in_slot(const Declared& declared, int64_t offset, Stretch stretch) {
    result_.slots_.push_back(
        {declared.variable, declared.type, offset, size_of(declared.type), stretch});
    if (!declared.pointee) return;
    if (const auto value = values_.slot_before(stretch.first, offset))
      add_pointer(declared, *value, stretch);
    const auto [first, last] = stores_by_slot_.equal_range(offset);
    for (auto entry = first; entry != last; ++entry) {
      const auto& store = values_.store(entry->second);
      if (store && stretch.contains(entry->second)) add_pointer(declared, store->value, stretch);
    }
  }

  void add_location(const Declared& declared, std::span<const Dwarf_Op> operations,
                    Stretch stretch) {
    const bool is_computed = operations.size() == 2 && operations[1].atom == DW_OP_stack_value;
    if (stretch.first >= stretch.end || (operations.size() != 1 && !is_computed)) return;
    const uint8_t atom = operations[0].atom;
    const auto offset = static_cast<int64_t>(operations[0].number);
    if (atom >= DW_OP_reg0 && atom <= DW_OP_reg15) {
      add_in_register(declared, static_cast<x86::Reg>(atom - DW_OP_reg0), 0, stretch);
    } else if (atom >= DW_OP_breg0 && atom <= DW_OP_breg15) {
      const auto reg = static_cast<x86::Reg>(atom - DW_OP_breg0);
      if (is_computed) return add_in_register(declared, reg, offset, stretch);
      const x86::Value base = values_.before((stretch.first + stretch.end) / 2, reg);
      if (base.node == x86::ValueGraph::kStack)
        add_in_slot(declared, base.offset + offset, stretch);
    } else if (atom == DW_OP_fbreg && frame_base_ && !is_computed) {
      add_in_slot(declared, *frame_base_ + offset, stretch);
    }
  }

  void read_variable(Dwarf_Die& variable, Dwarf_Die& scope) {
    Dwarf_Attribute attribute;
    if (dwarf_attr(&variable, DW_AT_location, &attribute) == nullptr) return;
    const auto type = referenced(variable, DW_AT_type);
    if (!type) return;
    const Declared declared{variable, *type, pointee_type(*type)};
    Dwarf_Addr base = 0;
    Dwarf_Addr begin = 0;
    Dwarf_Addr end = 0;
    Dwarf_Op* operations = nullptr;
    size_t count = 0;
    for (ptrdiff_t next = 0; (next = dwarf_getlocations(&attribute, next, &base, &begin, &end,
                                                        &operations, &count)) > 0;) {
      if (end != static_cast<Dwarf_Addr>(-1)) {
        add_location(declared, {operations, count}, {first_from(begin), first_from(end)});
        continue;
      }
      // A location that is no list holds in all of the scope.
      for (ptrdiff_t part = 0; (part = dwarf_ranges(&scope, part, &base, &begin, &end)) > 0;)
        add_location(declared, {operations, count}, {first_from(begin), first_from(end)});
      break;
    }
  }

  void read_scope(Dwarf_Die& scope, int depth) {
    constexpr int kDeepest = 64;
    std::vector<Dwarf_Die> children = children_of(scope);
    for (Dwarf_Die& child : children) {
      const int tag = dwarf_tag(&child);
      if (tag == DW_TAG_variable || tag == DW_TAG_formal_parameter) read_variable(child, scope);
    }
    for (Dwarf_Die& child : children) {
      const int tag = dwarf_tag(&child);
      if (depth < kDeepest && (tag == DW_TAG_lexical_block || tag == DW_TAG_inlined_subroutine))
        read_scope(child, depth + 1);
    }
  }

  DebugInfo& info_;
  const x86::Function& function_;
  const x86::ValueGraph& values_;
  LocalVariables& result_;
  std::optional<int64_t> frame_base_;
  std::multimap<int64_t, Index> stores_by_slot_;
};

LocalVariables::LocalVariables(DebugInfo& info, const x86::Function& function) {
  LocalVariablesReader(info, function, *this).read();
}

std::span<const LocalVariables::Pointer> LocalVariables::pointers_holding(x86::NodeId node) const {
  const auto found = pointers_.find(node);
  return found != pointers_.end() ? std::span(found->second) : std::span<const Pointer>();
}

const LocalVariables::Slot* LocalVariables::slot_at(int64_t offset, x86::Function::Index at) const {
  const auto found = std::ranges::find_if(slots_, [&](const Slot& slot) {
    return slot.stretch.contains(at) && offset >= slot.offset &&
           static_cast<uint64_t>(offset - slot.offset) < slot.size;
  });
  return found != slots_.end() ? &*found : nullptr;
}

}  // namespace ptmon::symbols
