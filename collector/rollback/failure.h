#pragma once

#include <cstdint>
#include <string_view>

#include "common/format/dump.h"
#include "recovery/site.h"

namespace ptmon::collector {

// A failure of the calling thread, as it was noticed.
struct Failure {
  recovery::SiteKind kind = recovery::SiteKind::kFault;
  format::Registers registers;
  format::Process ending;  // as its dump will tell it

  // For an assertion, whose function the thread has just entered.
  std::string_view callee_name = {};
  uint64_t callee_address = 0;
  uint64_t trap = 0;     // where the thread came in, with one more word on its stack
  uint64_t message = 0;  // the address of its text, or 0

  // For a deadlock: the lock that another member of the cycle waits for.
  uint64_t needed_lock = 0;

  [[nodiscard]] std::string_view name() const;
};

}  // namespace ptmon::collector
