// What the traced threads did to memory, with terms for the addresses and values.
#pragma once

#include "common/model/timeline.h"
#include "decoder/addresses/terms.h"

namespace ptmon::decoder::addresses {

// Widens the interval of every access at both ends. A trace times an instruction as it retires, but
// a load is made a little earlier and a store is seen a little later, and the clocks are matched no
// better.
inline constexpr uint64_t kSlack = 250;

struct Access {
  enum Kind : uint8_t {
    kRead,
    kWrite,
    kChange,  // the kernel or untraced code may have written there, or a copy shows what it held
    // By a routine such as memcpy, as its caller sees it. The value is the size.
    kLibraryRead,
    kLibraryWrite,
  };

  Term address;
  Term value;
  uint32_t size = 0;
  uint32_t code = 0;
  uint32_t context = 0;
  uint32_t time = 0;
  ThreadId thread = 0;
  Kind kind = kRead;
  bool is_on_own_stack = false;  // and known to be, so StackSlots has supplied the value
  bool is_saved_register = false;

  [[nodiscard]] bool changes_memory() const { return kind == kWrite || kind == kChange; }
};

// A calling context, as a linked list of calls. Number 0 is the unknown outer end.
struct Context {
  uint32_t caller = 0;
  uint64_t return_address = 0;
};

// A call that went into the monitor, which may have recorded it.
struct HookedCall {
  uint64_t return_address = 0;
  Interval time;
  Term argument;
  std::optional<Term> result;
};

struct AccessLog {
  Terms terms;
  std::vector<Access> accesses;  // thread after thread, each in its order
  std::vector<Interval> times;
  std::vector<Context> contexts{Context()};

  [[nodiscard]] const Interval& time_of(const Access& access) const { return times[access.time]; }
};

}  // namespace ptmon::decoder::addresses
