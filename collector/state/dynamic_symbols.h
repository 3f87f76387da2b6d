// Looks a name up in the dynamic symbol tables of the loaded modules. dlsym takes the loader's
// lock, and allocates a message when it finds nothing, so a hook or a signal handler cannot ask it
// whether a name exists. Signal-safe, for modules that cannot be unloaded meanwhile.
#pragma once

#include <link.h>

#include <string_view>

namespace ptmon::collector {

// The module's definition of `name`, or null. One with a version of the module's own does not
// count, since no reference that reaches a hook asks for it. Of several versions, the default comes
// first.
const Elf64_Sym* find_definition(const link_map& module, std::string_view name);

// The first module after `start`, in the loader's order, that defines `name`, or null.
const link_map* next_module_with(const link_map& start, std::string_view name);

// This library's own entry in the loader's list.
const link_map* own_module();

}  // namespace ptmon::collector
