#pragma once

#include <optional>
#include <string_view>

#include "lab/protocol/patch.h"

namespace ptmon::lab {

// What a call of this routine of libc or libstdc++ touches, if it counts as a range access.
std::optional<patch::Site> site_for_call_of(std::string_view symbol);

}  // namespace ptmon::lab
