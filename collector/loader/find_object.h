// glibc 2.34 lacks _dl_find_object, which recovery and the library's private unwinder rest on. The
// linker sends its calls to find_object.cc (--wrap), so the library does not import the symbol.
// They go on to glibc's function where there is one, and else to the function below.
#pragma once

#include <cstdint>

#include "common/os/dl_find_object.h"

namespace ptmon::collector {

// Like _dl_find_object, but for the first namespace only. Returns false if no module holds the
// address. It takes no lock and is signal-safe: what dlclose may free is read through the kernel,
// at one system call for each module. The executable and this library are found without any.
bool find_object_in_link_map(uintptr_t address, dl_find_object& result);

}  // namespace ptmon::collector
