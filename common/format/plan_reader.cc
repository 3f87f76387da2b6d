#include "common/format/plan_reader.h"

namespace ptmon::format {
namespace {

bool is_usable(const Target& target) {
  const bool watchable =
      target.length == 1 || target.length == 2 || target.length == 4 || target.length == 8;
  return target.kind == TargetKind::kOperand ||
         (watchable && target.kind >= TargetKind::kGlobal && target.kind <= TargetKind::kStack);
}

}  // namespace

PlanSection read_plan(Bytes file, const BuildId& executable) {
  PlanSection section;
  RecordReader reader(kPlanMagic, file);
  bool is_inside = false;
  while (const auto record = reader.next()) {
    if (record->type == RecordType::kPlanProgram) {
      is_inside = record->head<PlanProgram>().executable == executable;
      section.is_present |= is_inside;
    } else if (record->type == RecordType::kPlanTarget && is_inside) {
      const auto target = record->head<Target>();
      if (section.size < kWatchSlots && is_usable(target)) section.targets[section.size++] = target;
    }
  }
  section.damage = reader.damage();
  if (section.damage != Damage::kNone) return {.targets = {}, .damage = section.damage};
  for_each_site(file, executable, [&](auto&&...) { ++section.sites; });
  return section;
}

}  // namespace ptmon::format
