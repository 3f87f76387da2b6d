#pragma once

namespace ptmon::lab::runtime {

// Makes the caller thread 1. False without memory.
bool adopt_main_thread();

}  // namespace ptmon::lab::runtime
