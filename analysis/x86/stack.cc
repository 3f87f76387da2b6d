#include "analysis/x86/stack.h"

#include <algorithm>

#include "analysis/x86/activation.h"
#include "analysis/x86/value_graph.h"

namespace ptmon::x86 {
namespace {

using format::kRip;
using format::kRsp;

constexpr int kLongestTailChain = 3;

void collect_tail_chains(const AddressSpace& space, const std::optional<Point>& callee,
                         const std::function<bool(const Point&)>& is_wanted,
                         std::vector<Point>& chain, std::vector<std::vector<Point>>& found) {
  if (!callee || chain.size() == kLongestTailChain) return;
  for (const Function::Block& block : callee->function->blocks()) {
    if (!callee->function->is_tail_call(block.last)) continue;
    chain.push_back(callee->at(block.last));
    if (is_wanted(chain.back())) {
      found.emplace_back(chain.rbegin(), chain.rend());
    } else {
      collect_tail_chains(space, space.callee_of(chain.back()), is_wanted, chain, found);
    }
    chain.pop_back();
  }
}

// /proc gives no frame pointer, but the code tells how far it is from the stack pointer.
void recover_frame_register(const AddressSpace& space, const Placement& module, Frame& frame) {
  const auto base = module.image->unwind_table().frame_base(frame.site() - module.bias);
  if (!base || frame.registers.has(base->reg) || !frame.registers.has(kRsp)) return;
  const auto point = space.point_at(frame.site());
  if (!point) return;
  const Value top = point->function->values().before(point->index, kRsp);
  if (top.node != ValueGraph::kStack) return;
  frame.registers.set(base->reg,
                      frame.registers.sp() + static_cast<uint64_t>(8 - top.offset - base->offset));
}

std::optional<Frame> caller_of(const AddressSpace& space, Frame& frame, const ReadWord& read) {
  const auto module = space.module_at(frame.site());
  if (module && module->image->is_code(frame.site() - module->bias)) {
    recover_frame_register(space, *module, frame);
    return module->image->unwind_table().caller(frame.site() - module->bias, frame.registers, read);
  }
  // After a call through a bad pointer, nothing has happened but the push of its return address.
  const auto return_address = frame.interrupted ? read(frame.registers.sp()) : std::nullopt;
  const auto call = return_address ? space.point_at(*return_address - 1) : std::nullopt;
  if (!call || call->instruction().flow != Flow::kCall) return std::nullopt;
  Frame caller{frame.registers, false};
  caller.registers.set(kRip, *return_address);
  caller.registers.set(kRsp, frame.registers.sp() + 8);
  return caller;
}

std::vector<Point> elided_between(const AddressSpace& space, const Frame& inner,
                                  const Frame& outer) {
  const auto callee = Activations(space).target_of(outer);
  if (!callee) return {};
  const auto module = space.module_at(inner.site());
  if (!module || !module->image->is_code(inner.site() - module->bias)) {
    return tail_calls_from(space, callee, [](const Point& jump) {
      return jump.instruction().target == 0 && jump.import().empty();
    });
  }
  if (!module->is_runtime) {
    const auto point = space.point_at(inner.site());
    if (!point || point->function == callee->function) return {};
    return tail_calls_from(space, callee, [&](const Point& jump) {
      const auto reached = space.callee_of(jump);
      return reached && reached->function == point->function;
    });
  }
  const auto range = module->image->code_range_at(inner.site() - module->bias);
  auto chain = tail_calls_from(space, callee, [&](const Point& jump) {
    return range && !jump.import().empty() &&
           module->image->find_export(jump.import()) == range->begin;
  });
  if (!chain.empty()) return chain;
  // No import names the runtime's routine. The one that was called may have jumped on, or be an
  // ifunc, as memcpy is.
  return tail_calls_from(space, callee, [&](const Point& jump) {
    return !jump.import().empty() && !space.callee_of(jump);
  });
}

}  // namespace

std::vector<Point> tail_calls_from(const AddressSpace& space, const std::optional<Point>& callee,
                                   const std::function<bool(const Point&)>& is_wanted) {
  std::vector<Point> chain;
  std::vector<std::vector<Point>> found;
  collect_tail_chains(space, callee, is_wanted, chain, found);
  // Conditional jumps that all leave for one place lead to the function's cold part, as those of
  // several assertions do. The last is taken, since a slice from there covers the earlier checks.
  const auto is_branch = [](const std::vector<Point>& jumps) {
    return jumps.size() == 1 && jumps[0].instruction().flow == Flow::kBranch;
  };
  if (!found.empty() && std::ranges::all_of(found, is_branch)) return found.back();
  // Where several chains of tail calls are possible, any choice might name the wrong line.
  return found.size() == 1 ? found[0] : std::vector<Point>{};
}

std::vector<Frame> unwind(const AddressSpace& space, const Frame& innermost, const ReadWord& read,
                          size_t most_frames) {
  if (!innermost.registers.has(kRip)) return {};
  std::vector<Frame> frames{innermost};
  while (frames.size() < most_frames) {
    const auto caller = caller_of(space, frames.back(), read);
    if (!caller || (caller->registers.pc() == 0 && !caller->interrupted)) break;
    if (!caller->interrupted && caller->registers.sp() <= frames.back().registers.sp()) break;
    for (const Point& jump : elided_between(space, frames.back(), *caller)) {
      Frame elided = *caller;
      elided.registers.set(kRip, jump.module.bias + jump.instruction().end());
      elided.registers.set(kRsp, caller->registers.sp() - 8);
      frames.push_back(elided);
    }
    frames.push_back(*caller);
  }
  return frames;
}

}  // namespace ptmon::x86
