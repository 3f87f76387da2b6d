// Maps a module's patch and applies it.
#pragma once

#include <link.h>

#include <span>

#include "lab/protocol/probe_mailbox.h"

namespace ptmon::lab::runtime {

struct Mapping {
  uint64_t address = 0;
  uint64_t size = 0;
};

// Takes the addresses that the slot's patch was built for. False if they are not free.
bool reserve_as_placed(const ModuleSlot& slot, Mapping& room);
// Takes other addresses within reach of the module, and puts their placement in the slot.
bool reserve_nearby(ModuleSlot& slot, Mapping& room);
void release(Mapping& room);

// Maps the slot's patch file over the reserved addresses. Null if that fails.
patch::Header* map_patch(const ProbeMailbox& mailbox, const ModuleSlot& slot, const Mapping& room);

ModuleSlot::PatchError apply_patch(const patch::Header& header,
                                   std::span<const Elf64_Phdr> segments);
// False once the module was unloaded and loaded again.
bool is_applied(const patch::Header& header);

}  // namespace ptmon::lab::runtime
