// Searches a whole module for the ways into one function.
#pragma once

#include "recovery/code.h"

namespace ptmon::recovery {

// Whether nothing but a direct call can enter the function: no jump leads to it, and its address is
// neither taken nor exported. False where that cannot be shown, as in a very large module.
bool is_only_called(Code& code, uint64_t entry);

}  // namespace ptmon::recovery
