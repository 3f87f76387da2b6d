// Loads and stores, as stepping follows them.
#pragma once

#include "lab/runtime/stepping/flow.h"
#include "lab/runtime/stepping/shadow.h"

namespace ptmon::lab::runtime {

inline constinit Shadow shadow;

// These return a new value's origin, which is kBeforeStepping until stepping has begun.
OriginId made_by(SiteKey site, const Thread& thread, uint64_t value = 0);
OriginId returned_by(const Definition& call);
OriginId merged(OriginId one, OriginId other);
OriginId merged(const RegisterState& state, RegSet registers);
bool is_from_memory(OriginId origin);
bool is_sum(OriginId origin);

struct Loaded {
  OriginId origin = kBeforeStepping;
  bool is_suppressed = false;
};
struct Address {
  uint64_t value = 0;
  uint64_t base = 0;
  std::array<OriginId, 2> origins{};
};
Loaded load(const Execution& execution, const Address& address, uint64_t size,
            bool restores = false);

uint32_t next_serial();
Definition definition_by(const Execution& execution,
                         Definition::Kind kind = Definition::Kind::kStore);

// Each word of a vector also gets its own origin, so fields that are copied together stay apart.
Loaded load_operand(const Execution& execution, const Address& address, uint64_t size);
void store_operand(ThreadFlow& flow, uint64_t address, uint64_t size, const Definition& definition);

// Defines the bytes, and notes a store past a block's end or into a freed one.
void store(ThreadFlow& flow, uint64_t address, uint64_t size, Definition definition);
void suppress_memory(uint64_t address, uint64_t size);

// A frame begins below this address.
void enter_frame(ThreadFlow& flow, uint64_t sp, const Definition& entry);

// The definition of the bytes. On the stack, a newer frame's entry overrides an older store.
const Definition& in_force(const Execution& execution, const Definition& found, uint64_t address);

void note_misuse(const HeapNote& note);

}  // namespace ptmon::lab::runtime
