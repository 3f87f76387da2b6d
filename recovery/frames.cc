#include "recovery/frames.h"

namespace ptmon::recovery {
namespace {

using x86::Flow;

bool is_failing_call(const Site& site, const Insn& insn) {
  const Callee& callee = insn.callee;
  const Role role = callee.role();
  switch (site.kind) {
    case SiteKind::kBadTarget: return callee.is_indirect();
    case SiteKind::kLock: return role == Role::kLocks;
    case SiteKind::kAssertion:
      return (callee.is_import() && callee.name == site.callee_name) ||
             (callee.address != 0 && callee.address == site.callee_address);
    default:
      return role == Role::kLocks ||
             (callee.routine != nullptr && callee.routine->reads_before_acting());
  }
}

class FrameLinker {
 public:
  FrameLinker(Code& code, Bodies& bodies, const Site& site)
      : code_(code), bodies_(bodies), site_(site) {}

  // The frame for Site::frames[level]. A direct call in the caller tells where it was entered.
  std::optional<CallFrame> frame_at(size_t level, const CallFrame* caller) {
    const uint64_t target = caller != nullptr ? caller->insn().callee.address : 0;
    auto frame = target != 0 ? frame_in(target, level) : std::nullopt;
    if (frame && !frame->body->has_unknown_tail_call) return frame;
    if (frame && is_own_code(target, frame->insn().address)) {
      frame->ambiguity = Ambiguity::kReentry;
      return frame;
    }
    frame = frame_by_unwind_entries(level);
    if (frame) frame->ambiguity = Ambiguity::kTarget;
    return frame;
  }

  // The only tail call by which the function at `entry` can have reached the routine that failed.
  std::optional<CallFrame> tail_call_from(uint64_t entry) {
    if (!starts_range(code_, entry) || code_.is_libc_or_monitor(entry)) return std::nullopt;
    const Body& body = bodies_.at(entry);
    std::optional<CallFrame> found;
    for (size_t i = 0; i < body.insns.size() && body.flaw == Refusal::kNone; ++i) {
      const Insn& insn = *body.insns[i];
      if (insn.flow == Flow::kCall || (!insn.leaves && insn.callee.address == 0)) continue;
      if (is_failing_call(site_, insn)) {
        if (found || insn.flow != Flow::kJump) return std::nullopt;
        found = CallFrame{&body, i};
      } else if (insn.leaves &&
                 (insn.callee.routine == nullptr || site_.kind == SiteKind::kInsideCall)) {
        return std::nullopt;
      }
    }
    return found;
  }

  [[nodiscard]] Refusal flaw() const { return flaw_; }

 private:
  [[nodiscard]] bool is_return_address(size_t level) const {
    return level > 0 || site_.kind != SiteKind::kFault;
  }

  std::optional<CallFrame> frame_in(uint64_t entry, size_t level) {
    const Body& body = bodies_.at(entry);
    if (body.flaw != Refusal::kNone) flaw_ = body.flaw;
    const uint64_t pc = site_.frames[level];
    const auto position =
        is_return_address(level) ? body.index_of_call_before(pc) : body.index_of(pc);
    if (body.flaw != Refusal::kNone || !position) return std::nullopt;
    return CallFrame{&body, *position};
  }

  bool is_own_code(uint64_t entry, uint64_t address) {
    const CodeRange hot = range_at(code_, entry).value_or(CodeRange());
    const CodeRange next = eh_frame_at(code_, entry).listed_after(hot).value_or(CodeRange());
    return hot.contains(address) || (next.contains(address) && !starts_frame(next));
  }

  bool starts_frame(const CodeRange& range) {
    // GCC pads a cold part that opens with a landing pad, and describes the frame only after that.
    const bool is_padded = code_.read<uint8_t>(range.begin) == 0x90;
    return code_.frame_base(range.begin + (is_padded ? 1 : 0)) == x86::kNoFrame;
  }

  std::optional<CallFrame> frame_by_unwind_entries(size_t level) {
    const auto range = range_at(code_, site_.frames[level] - (is_return_address(level) ? 1 : 0));
    if (!range) return std::nullopt;
    const auto before = eh_frame_at(code_, range->begin).listed_before(*range);
    const bool is_apart = before && range->begin - before->end > 64;
    const auto as_cold_part = is_apart ? frame_in(before->begin, level) : std::nullopt;
    // The cold part of a function without a frame looks just like a function that it jumps to. If
    // it is entered only at its start, it may as well be taken for one.
    if (!starts_frame(*range) || (as_cold_part && enters_midway(*as_cold_part->body, *range))) {
      return as_cold_part;
    }
    return frame_in(range->begin, level);
  }

  static bool enters_midway(const Body& body, const CodeRange& range) {
    const auto is_midway = [&](uint64_t address) {
      return range.contains(address) && address != range.begin;
    };
    return std::ranges::any_of(body.insns, [&](const Insn* insn) {
      return !range.contains(insn->address) &&
             (is_midway(insn->jumps_to) || is_midway(insn->landing_pad) ||
              (insn->is_indirect_jump() && std::ranges::any_of(body.cases, is_midway)));
    });
  }

  Code& code_;
  Bodies& bodies_;
  const Site& site_;
  Refusal flaw_ = Refusal::kUnknownFlow;
};

}  // namespace

Verdict link_frames(Code& code, Bodies& bodies, const Site& site, size_t count, CallChain& frames) {
  FrameLinker linker(code, bodies, site);
  auto& list = frames.list;
  list.clear();
  if (site.frames.empty()) {
    const auto frame = linker.tail_call_from(site.callee_address);
    frames.starts_with_tail_call = true;
    return {frame && list.add(*frame) ? Refusal::kNone : Refusal::kInsideLibrary, 0};
  }
  for (size_t level = count; level-- > 0;) {
    const auto frame = linker.frame_at(level, list.empty() ? nullptr : &list.back());
    const bool is_cut_off =
        frame && frame->ambiguity == Ambiguity::kTarget && !list.empty() &&
        (!list.back().insn().callee.is_indirect() || frame->body->has_unknown_tail_call);
    if (!frame || is_cut_off) list.clear();
    if (frame) list.add(*frame);
  }
  if (list.empty()) return {linker.flaw(), site.frames[0]};

  const Insn& last = list.back().insn();
  frames.starts_with_tail_call = site.kind != SiteKind::kFault && !is_failing_call(site, last);
  if (frames.starts_with_tail_call) {
    const auto frame = linker.tail_call_from(last.callee.address);
    if (!frame) {
      return {site.kind == SiteKind::kInsideCall ? Refusal::kInsideLibrary : Refusal::kUnknownFlow,
              last.address};
    }
    list.add(*frame);
  }
  std::ranges::reverse(list);
  return {};
}

}  // namespace ptmon::recovery
