#include "localizer/methods/invariants/inference.h"

#include <algorithm>
#include <cmath>

namespace ptmon::localizer::invariants {
namespace {

using format::ValueType;
using Form = Invariant::Form;

constexpr double kLeastConfidence = 0.99;

// Whether so many samples would have shown an exception that each had this chance of being.
bool is_justified(double chance, size_t samples) {
  return 1 - std::pow(1 - chance, static_cast<double>(samples)) >= kLeastConfidence;
}
constexpr double kEvenChance = 0.5;

bool is_number(const Term& term) {
  return term.type == ValueType::kSigned || term.type == ValueType::kUnsigned;
}

struct Summary {
  explicit Summary(const Column& column) {
    for (const std::optional<int64_t>& value : column.values) {
      if (value) values.push_back(*value);
    }
    std::sort(values.begin(), values.end());
  }

  [[nodiscard]] bool varies() const { return !values.empty() && values.front() != values.back(); }
  [[nodiscard]] double share_of(int64_t value) const {
    const auto [first, last] = std::equal_range(values.begin(), values.end(), value);
    return static_cast<double>(last - first) / static_cast<double>(values.size());
  }

  std::vector<int64_t> values;
};

void infer_unary(const Term& term, const Summary& summary, std::vector<Invariant>& found) {
  const size_t count = summary.values.size();
  if (!is_justified(kEvenChance, count)) return;
  const int64_t low = summary.values.front();
  const int64_t high = summary.values.back();
  const bool has_zero = summary.share_of(0) > 0;
  // An address means nothing in another run.
  if (term.type == ValueType::kPointer && !has_zero)
    return found.push_back({Form::kNonZero, {term}});
  if (low == high) return found.push_back({Form::kConstant, {term}, low});
  if (!is_number(term)) return;
  // The value beyond a bound is taken to be as likely as the bound.
  if (is_justified(summary.share_of(low), count) && (low != 0 || term.type == ValueType::kSigned))
    found.push_back({Form::kAtLeast, {term}, low});
  if (is_justified(summary.share_of(high), count)) found.push_back({Form::kAtMost, {term}, high});
  const double width = static_cast<double>(high) - static_cast<double>(low) + 1;
  if (!has_zero && low < 0 && high > 0 && is_justified(1 / width, count))
    found.push_back({Form::kNonZero, {term}});
}

using Point = std::array<int64_t, 2>;

// The points are distinct and in order. Any two are on a line, so they need a slope of one.
std::optional<Invariant> line_through(const std::vector<Point>& points, const Term& first,
                                      const Term& second) {
  int64_t rise = 0;
  int64_t run = 0;
  if (points.size() < 2 || __builtin_sub_overflow(points[1][0], points[0][0], &rise) ||
      __builtin_sub_overflow(points[1][1], points[0][1], &run) || rise == 0 || run == 0 ||
      rise == INT64_MIN || rise % run != 0) {
    return std::nullopt;
  }
  Invariant line{Form::kLinear, {first, second}, 0, rise / run};
  if ((points.size() == 2 && line.slope != 1 && line.slope != -1) ||
      __builtin_mul_overflow(line.slope, points[0][1], &line.number) ||
      __builtin_sub_overflow(points[0][0], line.number, &line.number)) {
    return std::nullopt;
  }
  const auto is_on_it = [&](const Point& point) { return line.holds(point); };
  return std::ranges::all_of(points, is_on_it) ? std::optional(line) : std::nullopt;
}

std::optional<Invariant> infer_binary(const Column& first, const Column& second, bool overlap) {
  std::vector<Point> points;
  int64_t seen = 0;
  for (size_t sample = 0; sample < first.values.size(); ++sample) {
    if (!first.values[sample] || !second.values[sample]) continue;
    points.push_back({*first.values[sample], *second.values[sample]});
    seen |= compare(points.back()[0], points.back()[1]);
  }
  if (!is_justified(kEvenChance, points.size())) return std::nullopt;
  const Invariant ordering{Form::kOrdering, {first.term, second.term}, seen};
  if (seen == kEqual) return ordering;
  if (!is_number(first.term)) return std::nullopt;
  const size_t count = points.size();
  std::sort(points.begin(), points.end());
  points.erase(std::unique(points.begin(), points.end()), points.end());
  if (auto line = line_through(points, first.term, second.term)) return line;
  for (Point& point : points) std::swap(point[0], point[1]);
  if (auto line = line_through(points, second.term, first.term)) return line;
  // Where the ranges are apart they say it all. Two numbers are seldom equal by chance.
  const bool is_telling = seen == (kLess | kGreater)
                              ? is_justified(1 / static_cast<double>(points.size()), count)
                              : seen != (kLess | kEqual | kGreater);
  return overlap && is_telling ? std::optional(ordering) : std::nullopt;
}

// Then all that holds of it holds of the variable's later value too.
bool is_unchanged(const std::vector<Column>& columns, const Column& orig) {
  return std::ranges::any_of(columns, [&](const Column& now) {
    return !now.term.is_orig && now.term.name == orig.term.name && now.values == orig.values;
  });
}

}  // namespace

std::vector<Invariant> infer_invariants(const std::vector<Column>& columns) {
  std::vector<Invariant> found;
  const std::vector<Summary> summaries(columns.begin(), columns.end());
  for (size_t one = 0; one < columns.size(); ++one) {
    const Term& first = columns[one].term;
    // What holds of entry values alone belongs to the entry.
    if (first.is_orig) continue;
    infer_unary(first, summaries[one], found);
    for (size_t other = 0; other < columns.size(); ++other) {
      const Term& second = columns[other].term;
      const bool is_comparable = is_number(first) ? is_number(second) : first.type == second.type;
      const bool is_itself = first.name == second.name;
      if ((!second.is_orig && other <= one) || !is_comparable) continue;
      const bool both_vary = summaries[one].varies() && summaries[other].varies();
      // A pointer that is always the same has no invariant of its own to say so.
      if (!both_vary && !(is_itself && first.type == ValueType::kPointer)) continue;
      if (second.is_orig && !is_itself && is_unchanged(columns, columns[other])) continue;
      const bool overlap = both_vary &&
                           summaries[one].values.front() <= summaries[other].values.back() &&
                           summaries[other].values.front() <= summaries[one].values.back();
      if (auto invariant = infer_binary(columns[one], columns[other], overlap))
        found.push_back(std::move(*invariant));
    }
  }
  return found;
}

}  // namespace ptmon::localizer::invariants
