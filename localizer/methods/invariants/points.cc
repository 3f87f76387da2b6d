#include "localizer/methods/invariants/points.h"

#include <algorithm>

namespace ptmon::localizer::invariants {
namespace {

size_t column_for(PointSamples& point, const Term& term) {
  const auto found = std::ranges::find_if(
      point.columns, [&](const Column& column) { return column.term == term; });
  if (found != point.columns.end()) return static_cast<size_t>(found - point.columns.begin());
  point.columns.push_back({term, {}});
  return point.columns.size() - 1;
}

// Where one run's function puts its values.
class Layout {
 public:
  Layout(Points& points, const ProbedFunction& function)
      : function_(function),
        entry_(points[{function.name, false}]),
        exit_(points[{function.name, true}]) {
    for (const FunctionVariable& variable : function.variables) {
      Term term{variable.name, variable.field, false, variable.head.type};
      const size_t at_entry = column_for(entry_, term);
      const size_t at_exit = column_for(exit_, term);
      term.is_orig = true;
      columns_.push_back({at_entry, at_exit, column_for(exit_, term)});
    }
  }

  void add(size_t run, const ProbedCall& call) {
    entry_.sources.push_back({run, &function_, &call});
    exit_.sources.push_back({run, &function_, &call});
    const auto put = [](PointSamples& point, size_t column, std::optional<int64_t> value) {
      point.columns[column].values.resize(point.sources.size());
      point.columns[column].values.back() = value;
    };
    for (size_t index = 0; index < columns_.size(); ++index) {
      put(entry_, columns_[index][0], call.at_entry(index));
      put(exit_, columns_[index][1], call.at_exit(index));
      if (call.head.known_at_exit != 0) put(exit_, columns_[index][2], call.at_entry(index));
    }
  }

 private:
  const ProbedFunction& function_;
  PointSamples& entry_;
  PointSamples& exit_;
  std::vector<std::array<size_t, 3>> columns_;
};

bool always_returns(const PointSamples& exit) {
  // As a column, so that it takes as many samples as any other invariant.
  Column is_open{{"open"}, {}};
  for (const PointSamples::Source& source : exit.sources)
    is_open.values.emplace_back(source.call->head.end == format::CallEnd::kOpen ? 1 : 0);
  const std::vector<Invariant> found = infer_invariants({is_open});
  return !found.empty() && found[0].form == Invariant::Form::kConstant && found[0].number == 0;
}

}  // namespace

std::optional<std::vector<int64_t>> PointSamples::values_of(const Invariant& invariant,
                                                            size_t sample) const {
  std::vector<int64_t> values;
  for (const Term& term : invariant.terms) {
    const auto column =
        std::ranges::find_if(columns, [&](const Column& each) { return each.term == term; });
    if (column == columns.end() || !column->values[sample]) return std::nullopt;
    values.push_back(*column->values[sample]);
  }
  return values;
}

Points points_of(const std::vector<const CallTable*>& runs) {
  Points points;
  for (size_t run = 0; run < runs.size(); ++run) {
    std::vector<Layout> layouts;
    layouts.reserve(runs[run]->functions.size());
    for (const ProbedFunction& function : runs[run]->functions)
      layouts.emplace_back(points, function);
    for (const ProbedCall& call : runs[run]->calls) layouts[call.head.function].add(run, call);
  }
  for (auto& [name, point] : points) {
    for (Column& column : point.columns) column.values.resize(point.sources.size());
  }
  return points;
}

InvariantsByPoint infer_invariants(const Points& reference) {
  InvariantsByPoint all;
  for (const auto& [name, point] : reference) {
    std::vector<Invariant>& found = all[name] = infer_invariants(point.columns);
    if (name.is_exit && always_returns(point)) found.push_back({Invariant::Form::kReturns});
  }
  return all;
}

std::vector<uint64_t> addresses_of(const Invariant& invariant, const PointSamples::Source& source) {
  std::vector<uint64_t> addresses;
  for (const FunctionVariable& variable : source.function->variables) {
    const auto address = source.call->address_of(variable);
    if (address && std::ranges::any_of(invariant.terms, [&](const Term& term) {
          return term.name == variable.name;
        })) {
      addresses.push_back(*address);
    }
  }
  return addresses;
}

}  // namespace ptmon::localizer::invariants
