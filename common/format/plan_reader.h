#pragma once

#include <array>

#include "common/format/plan.h"
#include "common/format/record_reader.h"

namespace ptmon::format {

// What a plan holds for one program: its first targets that a debug register can watch.
struct PlanSection {
  std::array<Target, kWatchSlots> targets;
  size_t size = 0;   // 0 in a damaged plan
  size_t sites = 0;  // likewise
  bool is_present = false;
  Damage damage = Damage::kNone;
};

PlanSection read_plan(Bytes file, const BuildId& executable);

// Calls `visit(site, expected_bytes, variable_name)` for each site that the plan has for the
// program, until it meets damage. Sites of a kind that a later release has added are skipped.
template <typename Visit>
void for_each_site(Bytes file, const BuildId& executable, Visit visit) {
  RecordReader reader(kPlanMagic, file);
  bool is_inside = false;
  std::string_view variable;
  size_t count = 0;
  while (const auto record = reader.next()) {
    if (record->type == RecordType::kPlanProgram)
      is_inside = record->head<PlanProgram>().executable == executable;
    if (record->type == RecordType::kPlanVariable) variable = record->text();
    if (record->type != RecordType::kPlanSite || !is_inside) continue;
    const auto site = record->head<PlanSite>();
    if (site.kind >= SiteKind::kOperand && site.kind <= SiteKind::kFreeingCall &&
        count++ < kMostProbedSites)
      visit(site, record->body, variable);
  }
}

}  // namespace ptmon::format
