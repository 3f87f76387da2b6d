#include "lab/predict/invariant_sites.h"

#include <algorithm>

#include "localizer/methods/invariants/points.h"

namespace ptmon::lab {
namespace {

namespace invariants = localizer::invariants;
using Form = invariants::Invariant::Form;

// No count is this large, and no address smaller.
constexpr int64_t kLeastAddress = int64_t{1} << 22;

}  // namespace

void InvariantSites::infer_at_reads(const std::vector<Run>& runs) {
  std::map<SiteKey, invariants::Column> columns;
  for (const Run& run : runs) {
    for (const Event& event : run.events) {
      if (event.action != Action::kRead || !event.has(Event::kHasValue)) continue;
      invariants::Column& column = columns[event.site];
      column.values.emplace_back(event.signed_value());
      if (event.size == sizeof(void*) && event.signed_value() >= kLeastAddress)
        column.term.type = format::ValueType::kPointer;
    }
  }
  for (auto& [site, column] : columns) {
    for (const invariants::Invariant& found : invariants::infer_invariants({std::move(column)})) {
      UsualValues& usual = usual_[site];
      if (found.form == Form::kConstant || found.form == Form::kAtLeast) usual.low = found.number;
      if (found.form == Form::kConstant || found.form == Form::kAtMost) usual.high = found.number;
      usual.is_never_zero |= found.form == Form::kNonZero;
    }
  }
}

void InvariantSites::infer_at_functions(const std::vector<Run>& runs) {
  std::vector<const CallTable*> tables;
  tables.reserve(runs.size());
  for (const Run& run : runs) tables.push_back(&run.calls);
  const invariants::Points points = invariants::points_of(tables);
  // By run, thread and address: the calls during which that variable is part of a relation.
  std::map<std::tuple<size_t, uint32_t, uint64_t>, std::set<const ProbedCall*>> guarded;
  for (const auto& [name, found] : invariants::infer_invariants(points)) {
    for (const invariants::Invariant& invariant : found) {
      // What holds of one variable is known better at the read itself.
      if (invariant.terms.size() < 2) continue;
      for (const invariants::PointSamples::Source& source : points.at(name).sources) {
        for (const uint64_t address : addresses_of(invariant, source))
          guarded[{source.run, source.call->head.thread, address}].insert(source.call);
      }
    }
  }
  for (size_t index = 0; index < runs.size(); ++index) {
    for (const Event& event : runs[index].events) {
      if (!event.reads() || related_.contains(event.site)) continue;
      const auto calls = guarded.find({index, event.thread, event.address});
      const uint64_t time = runs[index].started_at + event.time;
      if (calls != guarded.end() && std::ranges::any_of(calls->second, [&](const auto* call) {
            return call->head.entered < time && time <= call->head.left;
          })) {
        related_.insert(event.site);
      }
    }
  }
}

void InvariantSites::add_to(SiteKey read, ReadFacts& facts) const {
  if (const auto usual = usual_.find(read); usual != usual_.end()) facts.usual = usual->second;
  facts.is_in_relation = related_.contains(read);
}

}  // namespace ptmon::lab
