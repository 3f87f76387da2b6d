#include "common/model/event.h"

#include <array>

namespace ptmon {

std::string_view name_of(Op op) {
  constexpr std::array<std::string_view, static_cast<size_t>(Op::kJoin) + 1> kNames{
      "read",    "write", "free",   "allocate", "lock", "read-lock", "unlock",
      "destroy", "wait",  "wake",   "signal",   "take", "post",      "arrive",
      "leave",   "once",  "create", "start",    "end",  "join"};
  return kNames[static_cast<size_t>(op)];
}

std::string_view name_of(Provenance provenance) {
  constexpr std::array<std::string_view, 6> kNames{"watchpoint", "probe",  "fault",
                                                   "call",       "sample", "trace"};
  return kNames[static_cast<size_t>(provenance)];
}

}  // namespace ptmon
