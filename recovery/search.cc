#include "recovery/search.h"

#include "recovery/library_fault.h"
#include "recovery/region_builder.h"
#include "recovery/state_check.h"

namespace ptmon::recovery {
namespace {

// Unoptimized code reaches a lock through this many frames of std::shared_lock and its like.
constexpr unsigned kLockWrappers = 4;

// Frames beyond the region's reach still show which registers mean nothing there.
constexpr unsigned kFramesForContext = 1;

constexpr uint64_t kLargeCallers = 4096;

unsigned reach_of(const Site& site) {
  return site.depth + (site.kind == SiteKind::kLock ? kLockWrappers : 0);
}

}  // namespace

void Search::start(Code& code) {
  code_ = &code;
  callees_.reset(code);
  bodies_.reset(code, callees_);
  graph_.clear();
}

// The stack height that Values has worked out is wrong after a callee that pops its own arguments.
bool Search::agrees_with_unwind_data() const {
  const Node& site = graph_[graph_.site()];
  const Value& sp = values_[graph_.site()].sp;
  const Value& entry = values_.transfer().at_entry(site.context, format::kRsp);
  const auto base = code_->frame_base(site.insn->address);
  return !base || base->reg != format::kRsp || !sp.is_stack() || !entry.is_stack() ||
         sp.offset + base->offset == entry.offset + 8;
}

bool Search::solve(const CallChain& frames) {
  if (!graph_.reuse_for(frames)) {
    if (!graph_.build(*code_, frames)) return false;
    if (!values_.solve()) {
      graph_.clear();
      return false;
    }
    regions_.find_dominators();
  }
  const Facts& site = values_[graph_.site()];
  // After a caller has moved its stack pointer by a variable, as alloca does, the offsets of its
  // callees' frames are unknown.
  return site.is_reached && (site.sp.is_stack() || frames.list.size() == 1) &&
         agrees_with_unwind_data();
}

void Search::note_survivors(const State& at_site) {
  at_site_ = at_site;
  survivors_ = {.at_site = &at_site_, .lost = {}, .lowest_slot = INT32_MIN};
  if (site_->kind == SiteKind::kInsideCall || site_->kind == SiteKind::kLock) {
    survivors_.lost = x86::kScratchLanes;
  } else if (site_->kind == SiteKind::kAssertion) {
    survivors_.lost = kClobberedByBinding;
  }
  if (at_site_.sp().is_stack()) {
    survivors_.lowest_slot =
        at_site_.sp().offset - (site_->kind == SiteKind::kFault ? kRedZone : 0);
  }
}

// Drops callers until the rest can be analysed, and is certainly what ran.
Verdict Search::prepare(CallChain& frames) {
  while (true) {
    const size_t count = frames.list.size();
    if (!solve(frames)) {
      if (count == 1) return {Refusal::kUnknownFlow, frames.list[0].insn().address};
      frames.keep(count - 1);
      continue;
    }
    const bool is_bad_target = site_->kind == SiteKind::kBadTarget;
    const auto is_ambiguous = [](const CallFrame& frame) {
      return frame.ambiguity != Ambiguity::kNone;
    };
    const bool is_uncertain =
        is_bad_target || std::any_of(frames.list.begin(), frames.list.end() - 1, is_ambiguous);
    if (machine_ == nullptr && !is_uncertain) return {};
    values_.replay(graph_.site(), [&](NodeId id, const State& state) {
      if (id == graph_.site()) note_survivors(state);
    });
    StateCheck check(graph_, values_, regions_, survivors_, machine_, *region_);
    frames.keep(check.confirmed_frames(frames, site_->kind));
    if (frames.list.size() < count) continue;
    rests_on_values_ |= is_uncertain;
    const uint64_t address = frames.list[0].insn().address;
    if (is_bad_target && !check.confirms_bad_target(frames))
      return {Refusal::kUncertainTarget, address};
    return check.agrees_on_registers() ? Verdict() : Verdict{Refusal::kUnknownFlow, address};
  }
}

void Search::note_states() {
  at_points_.clear();
  const auto points = regions_.points();
  const State* saved = nullptr;
  values_.replay(graph_.site(), [&](NodeId id, const State& state) {
    if (id == graph_.site()) note_survivors(state);
    if (at_points_.size() < points.size() &&
        points[points.size() - 1 - at_points_.size()].node == id) {
      at_points_.add(state);
    }
    if (regions_.dominates_site(id) && graph_[id].insn->address == site_->checkpoint &&
        graph_[id].context < graph_.frame_count() && id < graph_.first_added_node()) {
      saved = &(at_checkpoint_ = state);
    }
  });
  if (saved == nullptr || machine_ == nullptr) return;
  // The saved registers may be those of a recursive call.
  Terms terms(graph_, values_, survivors_, *new (region_) Region);
  const auto sp = machine_->evaluate(*region_, terms.held(saved->sp()));
  if (sp && sp == machine_->checkpoint.get(format::kRsp)) survivors_.at_checkpoint = saved;
}

bool Search::is_worth_retrying(const ResumePoint& point) const {
  if (site_->kind == SiteKind::kLock) return point.calls.locks_held(point.calls.size()) > 0;
  const auto region = regions_.nodes().first(point.region_size);
  return slice_.has_read_at(graph_.site()) ||
         std::ranges::any_of(region, [&](NodeId id) { return slice_.has_read_at(id); });
}

Verdict Search::try_point(size_t index) {
  const ResumePoint& point = regions_.points()[index];
  const State& state = at_points_[at_points_.size() - 1 - index];
  const uint64_t address = graph_[point.node].insn->address;
  // An unlock of a lock that was taken before the region cannot be undone.
  for (size_t count = 1; count <= point.calls.size(); ++count) {
    if (point.calls.locks_held(count) < 0) return {Refusal::kUncertainCalls, address};
  }
  if (!point.owns_its_blocks) return {Refusal::kSharedStore, address};

  Survivors survivors = survivors_;
  if (site_->checkpoint == Site::kAnywhere) survivors.at_checkpoint = &state;
  Live live = liveness_.before(point.node);
  if (distortion_ != nullptr) distortion_(live);
  RegionBuilder builder(graph_, values_, regions_, point, state, survivors, *region_);
  if (const Verdict verdict = builder.add_restores(live); !verdict.accepts()) return verdict;
  if (!builder.add_uses(slice_, site_->kind)) return {Refusal::kTooLarge, address};
  region_->ends_in_tail_call = ends_in_tail_call_;
  region_->is_reusable = !rests_on_values_ && survivors.at_checkpoint == nullptr;
  return machine_ != nullptr ? machine_->judge(*region_) : Verdict();
}

Verdict Search::find_with(CallChain frames) {
  if (const Verdict verdict = prepare(frames); !verdict.accepts()) return verdict;
  const Insn& insn = *graph_[graph_.site()].insn;
  if (!insn.effects.is_plain) return {Refusal::kUnknownInstruction, insn.address};

  const size_t innermost = frames.list.size() - 1;
  regions_.grow(static_cast<ContextId>(innermost - std::min<size_t>(innermost, reach_of(*site_))));
  slice_.solve(site_->kind);
  const auto points = regions_.points();
  wants_caller_ = regions_.limit().refusal == Refusal::kBeyondCallers &&
                  innermost < reach_of(*site_) && frames.list.size() >= site_->frames.size();
  outermost_entry_ = frames.list.back().body->entry;
  const bool is_lock = site_->kind == SiteKind::kLock;
  Verdict verdict = regions_.limit();
  if (!is_lock && !slice_.reaches_beyond()) verdict = {Refusal::kNoSharedRead, 0};
  if (is_lock && verdict.refusal == Refusal::kBeyondCallers) verdict = {Refusal::kNoOuterLock, 0};

  is_conclusive_ = regions_.limit().refusal != Refusal::kBeyondCallers;
  bool is_solved = false;
  for (size_t index = points.size(); index-- > 0;) {
    const bool is_real = points[index].node < graph_.first_added_node();
    if (!is_real || !is_worth_retrying(points[index])) continue;
    if (!std::exchange(is_solved, true)) {
      liveness_.solve(
          callees_.read_after_return(std::span(site_->frames).subspan(frames.on_stack()),
                                     site_->last_frame_returns_to_runtime));
      note_states();
    }
    verdict = try_point(index);
    if (verdict.accepts() || verdict.refusal == Refusal::kFreedMemory) break;
  }
  return verdict;
}

// Most regions lie within one function. So large callers are analysed only if they could matter.
Verdict Search::find(const Site& site, Machine* machine, Region& region) {
  site_ = &site;
  machine_ = machine;
  region_ = &region;
  const size_t all = std::min<size_t>(site.frames.size(), 2 + reach_of(site) + kFramesForContext);
  const format::Registers registers = machine != nullptr ? machine->registers : format::Registers();
  uint64_t bytes = 0;
  for (size_t count = 1; machine != nullptr && count < all; ++count) {
    const CodeRange next = range_at(*code_, site.frames[count] - 1).value_or(CodeRange());
    if ((bytes += next.end - next.begin) < kLargeCallers) continue;
    const Verdict verdict = find_within(count);
    if (is_conclusive_ && verdict.refusal != Refusal::kOverwrittenInput) return verdict;
    machine->registers = registers;
    // The callers may show that what has been overwritten meant nothing.
    if (is_conclusive_) break;
  }
  return find_within(all);
}

Verdict Search::find_within(size_t frame_count) {
  const Site& site = *site_;
  rests_on_values_ = wants_caller_ = is_conclusive_ = false;
  CallChain frames;
  if (const Verdict verdict = link_frames(*code_, bodies_, site, frame_count, frames);
      !verdict.accepts()) {
    return verdict;
  }
  if (const Insn& call = frames.list[0].insn();
      site.kind == SiteKind::kInsideCall &&
      !faulted_before_any_effect(*code_, bodies_, site, call.callee)) {
    return {Refusal::kInsideLibrary, call.address};
  }
  frames.keep(1 + reach_of(site) + kFramesForContext);
  ends_in_tail_call_ = frames.starts_with_tail_call;
  if (machine_ != nullptr && ends_in_tail_call_)
    machine_->registers.set(format::kRsp, machine_->registers.sp() - 8);

  // Ruling out kReentry may take a search of the whole module. So the frames inside the first such
  // link are tried alone first.
  for (size_t level = 0; level + 1 < frames.list.size(); ++level) {
    if (frames.list[level].ambiguity != Ambiguity::kReentry) continue;
    CallChain sure = frames;
    sure.keep(level + 1);
    const Verdict verdict = find_with(sure);
    if (verdict.accepts() || verdict.refusal == Refusal::kFreedMemory) return verdict;
    break;
  }
  return find_with(frames);
}

}  // namespace ptmon::recovery
