// The values that the probed functions of a hunt had on entry and on exit.
#pragma once

#include "common/format/calls.h"
#include "common/model/catalog.h"

namespace ptmon {

struct FunctionVariable {
  format::FunctionVariable head;
  std::string name;   // "stack->top"
  std::string field;  // "Stack::top"
};

struct ProbedFunction {
  uint64_t entry = 0;
  std::string name;
  std::vector<FunctionVariable> variables;
  SiteId site = kNoSite;  // only in a Timeline
};

struct ProbedCall {
  format::CallValues head;
  std::vector<int64_t> values;

  [[nodiscard]] std::optional<int64_t> at_entry(size_t variable) const {
    return (head.known_at_entry >> variable & 1) != 0 ? std::optional(values[variable])
                                                      : std::nullopt;
  }
  [[nodiscard]] std::optional<int64_t> at_exit(size_t variable) const {
    return (head.known_at_exit >> variable & 1) != 0
               ? std::optional(values[values.size() / 2 + variable])
               : std::nullopt;
  }
  // Nothing for a parameter or a result.
  [[nodiscard]] std::optional<uint64_t> address_of(const FunctionVariable& variable) const;
};

struct CallTable {
  std::vector<ProbedFunction> functions;
  std::vector<ProbedCall> calls;  // of a busy function, the first and the last

  // Whether every index has its entry, and every call its values.
  [[nodiscard]] bool is_consistent() const;
};

}  // namespace ptmon
