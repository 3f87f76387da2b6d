// The fixed pieces of machine code in a patch. They preserve every register and the red zone.
#pragma once

#include "analysis/x86/image.h"
#include "lab/probes/assembler.h"
#include "lab/protocol/patch.h"

namespace ptmon::lab {

// These three run with the stack pointer patch::kProbeDepth lower.

// Calls the library.
void put_probe(Assembler& out, const patch::Site& site);
// The same, but only once stepping has begun.
void put_step_probe(Assembler& out, const patch::Site& site);
// Calls it only if the shadow memory does not yet show this thread and this site at the address.
void put_survey_probe(Assembler& out, const patch::Site& site, bool keeps_flags, int64_t needs);

// A routine that replaces the word above its return address, if that is the address of an
// instruction that has moved. `table` has, for each byte of `code`, its copy's offset or 0.
void put_translator(Assembler& out, x86::Range code, uint32_t table);

}  // namespace ptmon::lab
