// A failed thread's state, and the values of a Region's terms in that state.
#pragma once

#include <optional>

#include "recovery/code.h"
#include "recovery/region.h"

namespace ptmon::recovery {

class Machine {
 public:
  // The registers before the site's instruction, except that the pc is where the thread really is.
  // For a call, give rsp as it will be after the return. The search lowers rsp for a tail call.
  format::Registers registers;
  format::Registers checkpoint;

  // Must not fault. `size` is at most 8.
  virtual std::optional<uint64_t> load(uint64_t address, unsigned size) = 0;
  virtual bool is_constant(uint64_t address) = 0;

  // Accepts or refuses a region that is sound as far as the code shows, by what only the running
  // process knows, such as which blocks have been freed.
  virtual Verdict judge(const Region& region) = 0;

  std::optional<uint64_t> evaluate(const Region& region, TermId id);

 protected:
  ~Machine() = default;
};

// The state at a region's point. It is worked out in full before anything is written, since one
// restore may overwrite the source of another.
struct Rollback {
  struct Store {
    uint64_t address;
    uint64_t value;
    uint8_t size;
  };

  format::Registers registers;
  Bounded<Store, 64> stores;

  bool prepare(const Region& region, Machine& machine);
};

}  // namespace ptmon::recovery
