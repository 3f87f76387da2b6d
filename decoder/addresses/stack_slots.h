// What a thread has put on its own stack.
#pragma once

#include <map>
#include <optional>
#include <vector>

#include "decoder/addresses/terms.h"

namespace ptmon::decoder::addresses {

class StackSlots {
 public:
  struct Slot {
    Term value;
    uint32_t size = 0;
    bool is_saved_register = false;  // or a return address; the program has no pointer to it
  };

  // Aligning the stack pointer, or alloca, gives the same stack a further unknown.
  void add_base(Term stack_pointer);
  [[nodiscard]] bool holds(Term address) const;

  [[nodiscard]] std::optional<Slot> load(Term address, uint32_t size) const;
  void store(Term address, const Slot& slot);
  // Forgets up to `size` bytes, but not past the end of the frame. Returns how many that were.
  uint32_t forget(Term address, uint32_t size);
  void forget_below(Term stack_pointer);

  [[nodiscard]] const std::map<Term, Slot>& all() const { return slots_; }

 private:
  std::map<Term, Slot>::iterator first_reaching(Term address);

  std::vector<uint32_t> bases_;
  std::map<Term, Slot> slots_;
};

}  // namespace ptmon::decoder::addresses
