// Reads a plan as the library does, for the first program in it.

#include <bit>

#include "common/format/plan_reader.h"
#include "tests/fuzz/fuzzer.h"

namespace ptmon::testing {

void read_input(format::Bytes input) {
  const auto first = format::RecordReader(format::kPlanMagic, input).next();
  const auto program = first ? first->head<format::PlanProgram>().executable : format::BuildId();
  const format::PlanSection section = format::read_plan(input, program);
  size_t sites = 0;
  format::for_each_site(input, program, [&](const auto&, format::Bytes expected, std::string_view) {
    require(expected.size() < input.size(), "a site's bytes lie inside the plan");
    require(++sites <= format::kMostProbedSites, "the library has room for every site");
  });
  require(section.size == 0 || (section.is_present && section.damage == format::Damage::kNone),
          "only a whole plan for this program is armed");
  for (const format::Target& target : std::span(section.targets).first(section.size)) {
    require(
        target.kind >= format::TargetKind::kGlobal && target.kind <= format::TargetKind::kOperand,
        "a target is of a known kind");
    require(target.kind == format::TargetKind::kOperand ||
                (std::has_single_bit(target.length) && target.length <= 8),
            "a debug register can watch each target");
  }
}

}  // namespace ptmon::testing
