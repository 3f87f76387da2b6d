// A library that is linked like libptmon.so, and calls every allocation function.
#pragma once

namespace ptmon::testing {

// Returns the first claim about them that is not true, or an empty string.
[[gnu::visibility("default")]] const char* try_every_allocation_function();

}  // namespace ptmon::testing
