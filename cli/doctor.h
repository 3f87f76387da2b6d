#pragma once

namespace ptmon::cli {

// Tries every source for real. Throws Error if not even a dump can be made.
int run_doctor();

}  // namespace ptmon::cli
