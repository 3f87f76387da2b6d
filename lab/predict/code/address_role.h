// What the value of a read is to a later value, should that be used as an address.
#pragma once

#include "analysis/x86/value_graph.h"

namespace ptmon::lab::code {

enum class AddressRole : uint8_t {
  kWhole,   // the word as it was read, give or take a constant
  kBase,    // of a sum
  kEither,  // of two words in a sum, one of which is the pointer
  kNumber,  // narrow, scaled or otherwise computed, so at most an offset
  kNone,    // it only chose the later value, by a branch or as the address of a load
};

// The read's role in `node`, given its role in the node's input number `which`.
AddressRole role_in(const x86::Function& function, const x86::Node& node, uint32_t which,
                    AddressRole role);

}  // namespace ptmon::lab::code
