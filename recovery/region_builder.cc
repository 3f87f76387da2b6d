#include "recovery/region_builder.h"

namespace ptmon::recovery {
namespace {

using x86::Lanes;

unsigned size_of_parts(unsigned parts) {
  return parts >= 8 ? 8 : parts >= 4 ? 4 : parts >= 2 ? 2 : 1;
}

}  // namespace

RegionBuilder::RegionBuilder(const Graph& graph, const Values& values,
                             const IdempotentRegions& regions, const ResumePoint& point,
                             const State& state, const Survivors& survivors, Region& region)
    : graph_(graph),
      values_(values),
      regions_(regions),
      point_(point),
      state_(state),
      survivors_(survivors),
      region_(*new (&region) Region),
      terms_(graph, values, survivors, region),
      floor_(std::max(point.floor, survivors.lowest_slot)) {
  region.point = graph[point.node].insn->address;
  region.site = graph[graph.site()].insn->address;
  region.callers = graph[graph.site()].context - graph[point.node].context;
  region.calls = point.calls;
  const Routine* last = graph[graph.site()].insn->callee.routine;
  region.has_loop = point.has_loop || (last != nullptr && last->role == Role::kReads);
}

// Whether all of the stack that the point's function may use has been safe from other writers.
bool RegionBuilder::keeps_stack(ContextId context) const {
  const Value& sp = state_.sp();
  if (!sp.is_stack()) return sp.equals(survivors_.at_site->sp());
  if (floor_ <= sp.offset - kRedZone) return true;
  const Context& frame = graph_.context(context);
  for (NodeId id = frame.first_node; id < frame.first_node + frame.body->insns.size(); ++id) {
    const Facts& facts = values_[id];
    const bool uses_red_zone = facts.is_reached && facts.load.kind > MemoryRef::kSum &&
                               facts.load.base.is_stack() && facts.sp.is_stack() &&
                               facts.load.base.offset < std::min(facts.sp.offset, floor_) &&
                               facts.load.base.offset >= facts.sp.offset - kRedZone;
    if (uses_red_zone) return false;
  }
  return floor_ <= sp.offset;
}

Verdict RegionBuilder::overwritten(const Cells& cells) const {
  for (const NodeId id : regions_.nodes().first(point_.region_size)) {
    const Cells written{graph_[id].insn->effects.may_write | values_[id].clobbers,
                        stack_use_of(graph_, values_, regions_, id).may_write};
    if (written & cells) return {Refusal::kOverwrittenInput, graph_[id].insn->address};
  }
  return {Refusal::kOverwrittenInput, region_.site};
}

Verdict RegionBuilder::restore_registers(const Live& live) {
  const ContextId context = graph_[point_.node].context;
  Lanes wanted = live.read.lanes | (live.passed - state_.undefined);
  // An exception may leave through any call, and the caller's registers with it.
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if (state_.registers[reg].equals(values_.transfer().at_entry(context, reg))) {
      wanted |= Lanes::general(reg) & x86::kPreservedLanes;
    }
  }
  const Lanes clobbered = point_.clobbered.lanes | survivors_.lost | Lanes::general(format::kRsp);
  const Lanes needed = (wanted | Lanes::general(format::kRsp)) & clobbered;
  if (const Lanes other = needed - Lanes::of(~x86::RegSet{0})) return overwritten({other, {}});
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if (clobbered.parts_of(reg) == 0) region_.settled |= x86::bit(reg);
    if (needed.parts_of(reg) == 0) continue;
    const unsigned size = size_of_parts(wanted.parts_of(reg) | needed.parts_of(reg));
    const TermId value = terms_.held(state_.registers[reg], size);
    if (value == kNoTerm) return overwritten({Lanes::general(reg), {}});
    region_.restores.add({.value = value, .reg = reg});
    if (size == 8) region_.settled |= x86::bit(reg);
  }
  return {};
}

Verdict RegionBuilder::restore_slots(const Live& live) {
  StackBytes needed = live.read.bytes & point_.clobbered.bytes;
  for (const Slot& slot : state_.slots) {
    const StackBytes bytes = regions_.words().between(slot.offset, slot.offset + slot.size);
    if (!(needed & bytes) || slot.offset < floor_) continue;
    const Restore restore{terms_.held(slot.value, slot.size), terms_.stack_address(slot.offset),
                          x86::kNoReg, slot.size};
    if (restore.value != kNoTerm && restore.address != kNoTerm && region_.restores.add(restore)) {
      needed -= bytes;
    }
  }
  return needed ? overwritten({{}, needed}) : Verdict();
}

Verdict RegionBuilder::add_restores(const Live& live) {
  if (!keeps_stack(graph_[point_.node].context)) return {Refusal::kOverwrittenInput, region_.site};
  const Verdict verdict = restore_registers(live);
  return verdict.accepts() ? restore_slots(live) : verdict;
}

void RegionBuilder::add_read(NodeId id, const MemoryRef& ref, bool is_in_slice) {
  Read read{.instruction = graph_[id].insn->address,
            .field = ref.base.is_constant() ? 0 : static_cast<int32_t>(ref.base.offset),
            .address = terms_.address_in_retry(ref, regions_, point_),
            .size = static_cast<uint8_t>(std::min<unsigned>(ref.size, 8)),
            .is_in_slice = is_in_slice,
            .is_reached_anew = Terms::is_loaded_in(ref.base, regions_, point_)};
  if (read.address == kNoTerm && ref.scale != 0) {
    read.address = terms_.address_in_retry({.base = ref.base, .index = {}}, regions_, point_);
    read.size = 0;
  }
  const bool is_known = read.address != kNoTerm && region_.reads.add(read);
  region_.has_unknown_reads |= !is_known || ref.base.tag() >= Value::kMerged;
  region_.has_unknown_slice_reads |=
      is_in_slice && (!is_known || read.size != ref.size || read.size == 0);
}

void RegionBuilder::add_untouched_stack() {
  constexpr int64_t kLongest = 512;
  if (!state_.sp().is_stack()) return;
  const ContextId context = graph_[point_.node].context;
  const int64_t end = std::min<int64_t>(0, state_.sp().offset + kLongest);
  int64_t begin = state_.sp().offset;
  for (int64_t offset = begin; offset <= end; offset += 4) {
    const bool is_steady =
        offset < end && !(regions_.words().between(offset, offset + 4) & point_.clobbered.bytes) &&
        (state_.escaped >> values_.transfer().depth_of(offset, context) & 1) == 0;
    if (is_steady) continue;
    if (offset > begin) {
      region_.untouched.add({terms_.stack_address(begin), static_cast<uint16_t>(offset - begin)});
    }
    begin = offset + 4;
  }
}

bool RegionBuilder::add_uses(const BackwardSlice& slice, SiteKind kind) {
  const auto add_uses_of = [&](NodeId id) {
    const Facts& facts = values_[id];
    const Routine* routine =
        graph_[id].kind == NodeKind::kCall ? graph_[id].insn->callee.routine : nullptr;
    if (routine == nullptr) {
      if (slice.reads_shared(id)) add_read(id, facts.load, slice.has_read_at(id));
    } else if (routine->role >= Role::kReads && !routine->is_undone_by_free()) {
      add_read(id, {.base = facts.first_argument, .index = {}}, slice.has_read_at(id));
      if (routine->argument_count() > 1)
        add_read(id, {.base = facts.second_argument, .index = {}}, false);
    }
  };
  region_.code.add(region_.site, graph_[graph_.site()].insn->end());
  for (const NodeId id : regions_.nodes().first(point_.region_size)) {
    region_.code.add(graph_[id].insn->address, graph_[id].insn->end());
    add_uses_of(id);
    const Routine* routine = graph_[id].insn->callee.routine;
    if (graph_[id].kind == NodeKind::kCall && routine != nullptr && routine->is_undoable() &&
        !region_.call_sites.add(graph_.return_address_of(id))) {
      return false;
    }
  }
  if (kind != SiteKind::kAssertion) add_uses_of(graph_.site());
  const MemoryRef& store = values_[graph_.site()].store;
  if (store.kind == MemoryRef::kShared) add_read(graph_.site(), store, false);
  add_untouched_stack();
  return true;
}

}  // namespace ptmon::recovery
