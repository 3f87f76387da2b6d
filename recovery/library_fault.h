// Decides whether a fault inside the C library came before the routine had any effect. Where the
// fault was says nothing of that: malloc, too, can fault near address 0, with its arena locked.
#pragma once

#include "recovery/bodies.h"
#include "recovery/site.h"

namespace ptmon::recovery {

// For a site of the kind kInsideCall, whose call went to `callee`.
bool faulted_before_any_effect(Code& code, Bodies& bodies, const Site& site, const Callee& callee);

}  // namespace ptmon::recovery
