#pragma once

#include <array>

#include "common/format/plan.h"
#include "common/format/record_reader.h"

namespace ptmon::format {

// What a plan holds for one program: its first targets that a debug register can watch.
struct PlanSection {
  std::array<Target, kWatchSlots> targets;
  size_t size = 0;  // 0 in a damaged plan
  bool is_present = false;
  Damage damage = Damage::kNone;
};

PlanSection read_plan(Bytes file, const BuildId& executable);

}  // namespace ptmon::format
