#include "localizer/inference/paths/stack_exposure.h"

#include <algorithm>

#include "analysis/symbols/variables.h"

namespace ptmon::inference {
namespace {

using x86::Value;
using x86::ValueGraph;

constexpr int64_t kAssumedSize = 64;

// The library keeps no pointer for another thread, unless it is asked to start one.
bool may_hand_on(const decoder::Snapshot& snapshot, const x86::Point& call) {
  const auto callee = snapshot.callee_of(call);
  if (!callee) return call.import().empty() || call.import().ends_with("_create");
  const Site& site = snapshot.catalog().site(snapshot.site_at(callee->address()));
  return site.is_user_code || site.function.starts_with("std::thread") ||
         site.function.starts_with("std::jthread") || site.function.starts_with("std::ref") ||
         site.function.starts_with("std::async");
}

}  // namespace

Exposure exposure_of(const decoder::Snapshot& snapshot, const x86::Point& owner, int64_t offset) {
  // Without debug information, the variable is taken to start at the nearest address that escapes.
  const auto variable = symbols::describe_pointee(*snapshot.binary_at(owner.address()), owner,
                                                  {ValueGraph::kStack, offset}, 1);
  const int64_t begin = offset - (variable ? variable->offset : kAssumedSize);
  const int64_t end = variable ? begin + static_cast<int64_t>(variable->owner_size) : offset + 1;
  const auto points_inside = [&](Value value) {
    return value.node == ValueGraph::kStack && value.offset >= begin && value.offset < end;
  };

  Exposure exposure = Exposure::kPrivate;
  const ValueGraph& values = owner.function->values();
  for (x86::Function::Index index = 0; index < owner.function->size(); ++index) {
    const auto& store = values.store(index);
    if (store && !points_inside(store->address)) {
      const std::vector<Value> parts = values.parts_of(*store);
      if (std::any_of(parts.begin(), parts.end(), points_inside)) return Exposure::kHandedOut;
    }
    const bool is_passed =
        owner.function->calls(index) &&
        std::any_of(x86::kArgumentRegs.begin(), x86::kArgumentRegs.end(),
                    [&](x86::Reg reg) { return points_inside(values.before(index, reg)); });
    if (!is_passed) continue;
    if (may_hand_on(snapshot, owner.at(index))) return Exposure::kHandedOut;
    exposure = Exposure::kLentToLibrary;
  }
  return exposure;
}

}  // namespace ptmon::inference
