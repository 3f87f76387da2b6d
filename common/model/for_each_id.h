// Finds every SiteId and LocationId in a value of the model by its type, so that nobody has to keep
// a list of the fields that hold one. A type that this cannot look into fails to compile.
#pragma once

#include <boost/preprocessor/repetition/enum_params.hpp>
#include <boost/preprocessor/repetition/repeat_from_to.hpp>
#include <utility>

#include "common/model/analyzed_run.h"
#include "common/model/path.h"

namespace ptmon {

struct AnyField {
  template <typename T>
  operator T() const {  // NOLINT(google-explicit-constructor)
    __builtin_unreachable();
  }
};

// An aggregate has as many fields as the longest list of initializers that it accepts.
template <typename T, typename... Fields>
constexpr size_t field_count() {
  if constexpr (requires { T{Fields()..., AnyField()}; })
    return field_count<T, Fields..., AnyField>();
  return sizeof...(Fields);
}

// Calls `visit` with a reference to each id. It may change the ids, even in the keys of a map.
template <typename T, typename Visit>
void for_each_id(T& value, const Visit& visit) {
  static_assert(!std::is_const_v<T>, "an id in a constant, or in a set, cannot be changed");
  const auto each = [&](auto&... parts) { (for_each_id(parts, visit), ...); };
  if constexpr (std::is_same_v<T, SiteId> || std::is_same_v<T, LocationId>) {
    visit(value);
  } else if constexpr (requires { typename T::mapped_type; }) {
    for (T old = std::exchange(value, {}); !old.empty();) {
      auto node = old.extract(old.begin());
      each(node.key(), node.mapped());
      value.insert(std::move(node));
    }
  } else if constexpr (requires { value.has_value(); }) {
    if (value) each(*value);
  } else if constexpr (requires { value.begin(); }) {
    for (auto& element : value) each(element);
  } else if constexpr (!std::is_scalar_v<T> && !std::is_same_v<T, CodeBlock>) {
    constexpr size_t kFields = field_count<T>();
    static_assert(std::is_aggregate_v<T> && kFields > 0 && kFields < 48);
#define PTMON_VISIT_FIELDS(z, count, unused)                 \
  if constexpr (kFields == (count)) {                        \
    auto& [BOOST_PP_ENUM_PARAMS_Z(z, count, field)] = value; \
    each(BOOST_PP_ENUM_PARAMS_Z(z, count, field));           \
  }
    BOOST_PP_REPEAT_FROM_TO(1, 48, PTMON_VISIT_FIELDS, )
#undef PTMON_VISIT_FIELDS
  }
}

// Changes the run's ids from those of one Catalog to those of the Catalog that has absorbed it.
inline void renumber(AnalyzedRun& run, const Catalog::Numbers& numbers) {
  static_assert(field_count<AnalyzedRun>() == 2, "new fields belong in Timeline or in Inference");
  for_each_id(static_cast<Timeline&>(run), numbers);
  for_each_id(run.inference, numbers);
}

}  // namespace ptmon
