#include "decoder/writers.h"

#include <gelf.h>

#include <algorithm>

#include "common/x86/code_index.h"
#include "common/x86/library_calls.h"
#include "decoder/symbols/variables.h"

namespace ptmon::decoder {
namespace {

using x86::Instruction;
using x86::MemoryOperand;
using x86::Point;
using Store = x86::CodeIndex::Store;

// Naming an operand analyses its whole function, so in a large program only likely stores get that.
constexpr size_t kMostStoresNamed = 600;
constexpr size_t kMostUntypedMatches = 3;

std::vector<Point> absolute_writers(const Snapshot& snapshot, const x86::Placement& module,
                                    x86::Range variable) {
  std::vector<Point> writers;
  for (const Store& store : module.image->index().stores()) {
    const auto target = static_cast<uint64_t>(store.operand.displacement);
    if (!store.operand.is_absolute() || !variable.overlaps({target, target + store.operand.size}))
      continue;
    if (const auto point = snapshot.point_at(module.bias + store.instruction))
      writers.push_back(*point);
  }
  return writers;
}

// Those most like the read first.
std::vector<Store> likely_stores(const x86::Image& image, const MemoryOperand& read,
                                 uint64_t near) {
  const auto unlikeness = [&](const Store& store) {
    const uint64_t gap = std::max(store.instruction, near) - std::min(store.instruction, near);
    return std::tuple(store.operand.size < read.size,
                      store.operand.displacement != read.displacement,
                      store.operand.size != read.size, gap);
  };
  const std::span<const Store> all = image.index().stores();
  std::vector<Store> stores(std::min(all.size(), kMostStoresNamed));
  std::partial_sort_copy(
      all.begin(), all.end(), stores.begin(), stores.end(),
      [&](const Store& a, const Store& b) { return unlikeness(a) < unlikeness(b); });
  std::erase_if(stores, [&](const Store& store) { return store.operand.size < read.size; });
  return stores;
}

// It stores into what a call has just returned: a new block, or a pool's, field after field.
bool fills_fresh_block(const Point& point) {
  const x86::ValueGraph& values = point.function->values();
  const auto& store = values.store(point.index);
  if (!store || point.instruction().load() != nullptr) return false;
  const x86::Node& base = values.node(store->address.node);
  if (base.kind != x86::Node::Kind::kResult || base.instruction > point.index) return false;
  size_t stores = 0;
  x86::Function::Index index = base.instruction + 1;
  for (; index < point.function->size() && point.at(index).instruction().flow == x86::Flow::kNext;
       ++index) {
    if (values.store(index) && values.store(index)->address.node == store->address.node) ++stores;
  }
  // After a further call the block may be another thread's too.
  return index > point.index &&
         (stores > 1 ||
          x86::effect_of(point.at(base.instruction).import()) == x86::CallEffect::kAllocates);
}

// An accessor such as std::atomic's store knows only its own type. Its callers know the field.
bool is_given_field(const Snapshot& snapshot, const Point& point, x86::Value pointer,
                    const std::string& field, int depth) {
  constexpr size_t kMostCallers = 64;
  const x86::ValueGraph& values = point.function->values();
  while (values.node(pointer.node).stored_exactly)
    pointer = values.node(pointer.node).inputs.back().plus(pointer.offset);
  const x86::Node& node = values.node(pointer.node);
  if (node.kind != x86::Node::Kind::kEntry || depth == 0 ||
      point.function->callers().size() > kMostCallers)
    return false;
  const auto callers = point.function->callers();
  return std::any_of(callers.begin(), callers.end(), [&](const Instruction& instruction) {
    const auto call = snapshot.point_at(point.module.bias + instruction.address);
    if (!call) return false;
    const x86::Value argument =
        call->function->values().before(call->index, node.reg).plus(pointer.offset);
    const auto variable =
        describe_pointee(*snapshot.binary_at(call->address()), *call, argument, 1);
    return (variable && variable->field == field) ||
           is_given_field(snapshot, *call, argument, field, depth - 1);
  });
}

std::vector<Point> pointer_writers(const Snapshot& snapshot, const Point& reader) {
  const MemoryOperand* read = reader.instruction().load();
  Binary* binary = snapshot.binary_at(reader.address());
  if (read == nullptr || binary == nullptr) return {};
  const auto variable = describe_operand(*binary, reader);
  std::vector<Point> typed;
  std::vector<Point> untyped;
  for (const auto& [instruction, store] :
       likely_stores(*reader.module.image, *read, reader.instruction().address)) {
    // Without types, many matches are as good as none.
    if (!variable && untyped.size() > 4 * kMostUntypedMatches) return {};
    if (!variable && store.displacement != read->displacement) break;
    const auto point = snapshot.point_at(reader.module.bias + instruction);
    if (!point) continue;
    bool is_known = false;
    bool matches = false;
    for (int64_t skip = 0; variable && skip < std::min<int64_t>(store.size, 32);
         skip += read->size) {
      const auto stored = describe_operand(*binary, *point, skip);
      is_known |= stored.has_value();
      matches |= stored && stored->field == variable->field;
      const auto& effect = point->function->values().store(point->index);
      if (!matches && skip == 0 && effect && stored && stored->is_library_type) {
        matches = is_given_field(snapshot, *point, effect->address, variable->field, 3);
      }
    }
    if (matches) {
      typed.push_back(*point);
    } else if (!is_known && !store.is_absolute() && store.size == read->size &&
               store.displacement == read->displacement) {
      untyped.push_back(*point);
    }
  }
  std::erase_if(untyped, fills_fresh_block);
  if (untyped.size() <= kMostUntypedMatches)
    typed.insert(typed.end(), untyped.begin(), untyped.end());
  return typed;
}

bool runs_at_load(const Snapshot& snapshot, const Point& point) {
  Elf* elf = point.module.image->elf();
  for (Elf_Scn* section = nullptr; (section = elf_nextscn(elf, section)) != nullptr;) {
    GElf_Shdr header;
    if (gelf_getshdr(section, &header) == nullptr || header.sh_type != SHT_INIT_ARRAY) continue;
    for (uint64_t offset = 0; offset < header.sh_size; offset += sizeof offset) {
      const auto entry = snapshot.read(point.module.bias + header.sh_addr + offset, sizeof offset);
      if (!entry) break;
      if (*entry == point.module.bias + point.function->entry()) return true;
    }
  }
  return false;
}

}  // namespace

std::vector<Point> find_writers(const Snapshot& snapshot, const Point& reader,
                                std::optional<uint64_t> address, uint64_t size) {
  std::vector<Point> writers;
  const auto home = address ? snapshot.module_at(*address) : std::nullopt;
  if (home && !home->is_runtime) {
    writers =
        absolute_writers(snapshot, *home, {*address - home->bias, *address - home->bias + size});
  }
  const MemoryOperand* read = reader.instruction().load();
  if (read == nullptr || (read->is_absolute() && !writers.empty())) return writers;
  for (const Point& writer : pointer_writers(snapshot, reader)) {
    if (std::find(writers.begin(), writers.end(), writer) == writers.end()) {
      writers.push_back(writer);
    }
  }
  return writers;
}

bool is_silent_callback(const Snapshot& snapshot, const Point& writer, int depth) {
  constexpr size_t kMostCallers = 16;
  const x86::Function& function = *writer.function;
  for (x86::Function::Index index = 0; index < function.size(); ++index) {
    const x86::CallEffect effect = x86::effect_of(writer.at(index).import());
    const bool is_recorded =
        effect == x86::CallEffect::kAllocates || effect == x86::CallEffect::kSynchronizes;
    if (is_recorded && function.is_ranked_before(index, writer.index) &&
        function.can_follow(index, writer.index))
      return false;
  }
  const auto callers = function.callers();
  if (callers.empty()) return !runs_at_load(snapshot, writer);
  return depth > 0 && callers.size() <= kMostCallers &&
         std::any_of(callers.begin(), callers.end(), [&](const Instruction& call) {
           const auto point = snapshot.point_at(writer.module.bias + call.address);
           return point && is_silent_callback(snapshot, *point, depth - 1);
         });
}

bool is_set_up(const Snapshot& snapshot, const Point& writer, ThreadId reader) {
  if (fills_fresh_block(writer)) return true;
  // std::thread calls pthread_create from the runtime, but allocates in its caller just before.
  std::map<ThreadId, const Call*> last_in_program;
  for (const Call& call : snapshot.calls().calls()) {
    const auto module = snapshot.module_at(call.return_addresses[0]);
    if (module && !module->is_runtime) last_in_program[call.thread] = &call;
    if (call.op != format::SyncOp::kCreate || call.object != reader ||
        !last_in_program.contains(call.thread))
      continue;
    for (const uint64_t address : last_in_program[call.thread]->return_addresses) {
      const auto creation = snapshot.point_at(address - 1);
      if (creation && creation->function == writer.function) {
        return !writer.function->can_follow(creation->index, writer.index);
      }
    }
  }
  return false;
}

}  // namespace ptmon::decoder
