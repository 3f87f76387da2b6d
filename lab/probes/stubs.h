// The fixed pieces of code in a hunt's patch.
#pragma once

#include "analysis/x86/image.h"
#include "common/patching/assembler.h"
#include "lab/protocol/patch.h"

namespace ptmon::lab {

using x86::Assembler;

// These preserve every register and the red zone. The three probes run
// with the stack pointer patch::kProbeDepth lower.

// Calls the library.
void put_probe(Assembler& out, const patch::Site& site);
// The same, but only once stepping has begun.
void put_step_probe(Assembler& out, const patch::Site& site);
// Calls the library unless the shadow memory already shows this thread and site at the address.
void put_survey_probe(Assembler& out, const patch::Site& site, bool keeps_flags, int64_t needs);

// A routine that replaces the word above its return address, if that is the address of an
// instruction that has moved. `table` has, for each byte of `code`, its copy's offset or 0.
void put_translator(Assembler& out, x86::Range code, uint32_t table);

}  // namespace ptmon::lab
