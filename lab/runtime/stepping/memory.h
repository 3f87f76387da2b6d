// Loads and stores, as stepping follows them.
#pragma once

#include "lab/runtime/stepping/flow.h"
#include "lab/runtime/stepping/shadow.h"

namespace ptmon::lab::runtime {

inline constinit Shadow shadow;

// Each is kBeforeStepping until stepping has begun.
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
Loaded load(const Instance& instance, const Address& address, uint64_t size, bool restores = false);

uint32_t next_serial();
Definition definition_by(const Instance& instance,
                         Definition::Kind kind = Definition::Kind::kStore);

// A vector's words each get an origin of their own too, so that a copy of several fields keeps them
// apart.
Loaded load_operand(const Instance& instance, const Address& address, uint64_t size);
void store_operand(Flow& flow, uint64_t address, uint64_t size, const Definition& definition);

// Also notes a store past a block's end or into a freed one.
void store(Flow& flow, uint64_t address, uint64_t size, Definition definition);
void suppress_memory(uint64_t address, uint64_t size);

// A frame begins below this address.
void enter_frame(Flow& flow, uint64_t sp, const Definition& entry);

// What the bytes count as, given the frames that have come and gone.
const Definition& in_force(const Instance& instance, const Definition& found, uint64_t address);

void note_misuse(const HeapNote& note);

}  // namespace ptmon::lab::runtime
