#include "decoder/snapshot/locations.h"

#include <fmt/core.h>

#include <algorithm>
#include <bit>

#include "common/os/text.h"

namespace ptmon::decoder {
namespace {

using format::TargetKind;

void set_module_offset(format::Target& target, const Dump::Module& module, uint64_t address) {
  target.module = module.head.build_id;
  target.offset = address - module.head.bias;
}

const format::Thread* stack_owner(const Snapshot& snapshot, uint64_t address, uint64_t time) {
  // Stacks are reused, so the latest thread to have started by then.
  const format::Thread* owner = nullptr;
  for (const format::Thread* thread : snapshot.stack_index().owners_of(address)) {
    if (thread->started_at <= time) owner = thread;
  }
  return owner;
}

class Locator {
 public:
  Locator(const Snapshot& snapshot, const MemoryUse& use)
      : snapshot_(snapshot), use_(use), address_(use.address.value_or(0)) {}

  Located run() {
    find_location();
    if (located_.target.kind == TargetKind::kHeap) tell_from_siblings();
    return located_;
  }

  LocationId find_location() {
    located_.target.length =
        static_cast<uint8_t>(std::bit_floor(std::clamp<uint64_t>(use_.size, 1, 8)));
    if (use_.address) find_target();
    const format::Target& name = use_.planned_as != nullptr ? *use_.planned_as : located_.target;
    std::string field;
    if (name.kind == TargetKind::kNone) {
      const auto variable = by_user();
      field = variable ? variable->field : vague_name();
    } else if (name.kind == TargetKind::kHeap && snapshot_.dump().hunt) {
      // A hunt sees every block, and those from one wrapper of malloc are of many types.
      if (const auto variable = describe()) field = variable->field;
    }
    Catalog& catalog = snapshot_.catalog();
    located_.id = catalog.location(name, field);
    if (catalog.has_final_name(located_.id)) return located_.id;
    if (const auto variable = describe()) {
      catalog.name_location(located_.id, variable->name, variable->is_typed);
    } else if (catalog.location_name(located_.id).empty()) {
      catalog.name_location(located_.id, vague_name(), false);
    }
    return located_.id;
  }

  std::optional<symbols::Variable> find_declaration() {
    find_target();
    if (located_.target.kind == TargetKind::kGlobal) return as_global();
    return located_.target.kind == TargetKind::kStack ? as_local() : std::nullopt;
  }

 private:
  void find_target() {
    format::Target& target = located_.target;
    if (const Dump::Module* module = snapshot_.record_at(address_)) {
      target.kind = TargetKind::kGlobal;
      set_module_offset(target, *module, address_);
    } else if ((owner_ = stack_owner(snapshot_, address_, use_.time)) != nullptr) {
      const Dump::Module* home = snapshot_.record_at(owner_->start_routine);
      if (home == nullptr && owner_->start_routine != 0) return;
      if (home != nullptr) set_module_offset(target, *home, owner_->start_routine);
      target.kind = TargetKind::kStack;
      target.ordinal = owner_->routine_ordinal;
      target.displacement = static_cast<int64_t>(address_ - owner_->stack_anchor);
    } else if ((block_ = snapshot_.calls().block_at(address_, use_.time)) != nullptr) {
      find_heap_target();
    }
  }

  void find_heap_target() {
    const Dump::Module* module = snapshot_.record_at(block_->site);
    if (module == nullptr) return;
    format::Target& target = located_.target;
    target.kind = TargetKind::kHeap;
    set_module_offset(target, *module, block_->site);
    target.displacement = static_cast<int64_t>(address_ - block_->address);
  }

  void tell_from_siblings() {
    format::Target& target = located_.target;
    std::vector<const Block*> siblings = snapshot_.calls().blocks_from(block_->site);
    // A site with many sizes is a wrapper, and the size tells its callers apart. Otherwise the size
    // is left open, since it may depend on the input.
    if (std::erase_if(siblings, [&](const Block* other) { return other->size != block_->size; }) >
        0) {
      target.block_size = block_->size;
    }
    target.ordinal = static_cast<uint32_t>(std::ranges::find(siblings, block_) - siblings.begin());
    target.outlives_free = block_->freed_at < use_.time ? 1 : 0;
    // Calls that were lost may have made siblings, or have given this memory to another block.
    located_.one_of_many = siblings.size() > 1 ||
                           block_->allocated_at < snapshot_.calls().loss_of(block_->thread).until;
  }

  [[nodiscard]] std::optional<symbols::Variable> by_user() const {
    const auto& user = use_.user;
    symbols::Binary* binary = user ? snapshot_.binary_at(user->address()) : nullptr;
    if (binary == nullptr || user->module.is_runtime) return std::nullopt;
    if (!user->function->calls(user->index) ||
        (user->import().empty() && user->instruction().target == 0)) {
      return symbols::describe_operand(*binary, *user);
    }
    return symbols::describe_pointee(
        *binary, *user, user->function->values().before(user->index, format::kRdi), use_.size);
  }

  [[nodiscard]] std::optional<symbols::Variable> as_global() const {
    const auto module = snapshot_.module_at(address_);
    if (!module || module->is_runtime) return std::nullopt;
    const bool is_near = use_.user && use_.user->module.image == module->image;
    return symbols::describe_global(*snapshot_.binary_at(address_), address_ - module->bias,
                                    use_.size, is_near ? use_.user->instruction().address : 0);
  }

  [[nodiscard]] std::optional<symbols::Variable> as_local() const {
    const std::vector<x86::Frame>& frames = snapshot_.stack_of(owner_->number);
    for (size_t i = 0; i + 1 < frames.size(); ++i) {
      const uint64_t entry_stack = frames[i + 1].registers.sp() - 8;
      const auto point =
          address_ < entry_stack ? snapshot_.point_at(frames[i].site()) : std::nullopt;
      if (!point) continue;
      return symbols::describe_pointee(
          *snapshot_.binary_at(point->address()), *point,
          {x86::ValueGraph::kStack, static_cast<int64_t>(address_ - entry_stack)}, use_.size);
    }
    return std::nullopt;
  }

  // By the type of the variable that the allocation's result went to.
  [[nodiscard]] std::optional<symbols::Variable> as_allocated() const {
    const auto call = snapshot_.point_at(block_->site - 1);
    if (!call || call->module.is_runtime || call->index + 1 == call->function->size())
      return std::nullopt;
    const x86::Point next = call->at(call->index + 1);
    const x86::Value block = next.function->values().before(next.index, format::kRax);
    return symbols::describe_pointee(*snapshot_.binary_at(next.address()), next,
                                     block.plus(static_cast<int64_t>(address_ - block_->address)),
                                     use_.size);
  }

  [[nodiscard]] std::optional<symbols::Variable> describe() const {
    std::optional<symbols::Variable> variable;
    if (located_.target.kind == TargetKind::kGlobal) variable = as_global();
    if (located_.target.kind == TargetKind::kStack) variable = as_local();
    const auto is_good = [](const std::optional<symbols::Variable>& found) {
      return found && found->is_in_programs_terms();
    };
    if (!variable) variable = by_user();
    if (block_ != nullptr && !is_good(variable)) variable = as_allocated();
    return is_good(variable) ? variable : std::nullopt;
  }

  [[nodiscard]] std::string vague_name() const {
    const format::Target& target = located_.target;
    Catalog& catalog = snapshot_.catalog();
    switch (target.kind) {
      case TargetKind::kGlobal:
        return fmt::format("<{}+{:#x}>", os::file_name(snapshot_.record_at(address_)->path),
                           target.offset);
      case TargetKind::kStack:
        return fmt::format("<stack of thread {}, {} bytes down>", owner_->number,
                           -target.displacement);
      case TargetKind::kHeap:
        return fmt::format("<byte {} of a block from {}>", target.displacement,
                           catalog.position(snapshot_.site_at(block_->site - 1)));
      default:
        if (!use_.user) return "<unnamed memory>";
        return fmt::format("<memory used at {}>",
                           catalog.position(snapshot_.site_at(use_.user->address())));
    }
  }

  const Snapshot& snapshot_;
  const MemoryUse& use_;
  uint64_t address_;
  Located located_;
  const format::Thread* owner_ = nullptr;
  const Block* block_ = nullptr;
};

}  // namespace

Located locate(const Snapshot& snapshot, const MemoryUse& use) {
  return Locator(snapshot, use).run();
}

std::optional<symbols::Variable> declared_at(const Snapshot& snapshot, uint64_t address) {
  const MemoryUse use{.address = address, .size = 1, .user = std::nullopt};
  return Locator(snapshot, use).find_declaration();
}

LocationId location_of(const Snapshot& snapshot, const MemoryUse& use) {
  return Locator(snapshot, use).find_location();
}

}  // namespace ptmon::decoder
