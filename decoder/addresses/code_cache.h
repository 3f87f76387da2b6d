#pragma once

#include <tsl/robin_map.h>

#include <deque>
#include <vector>

#include "common/binary/effects.h"
#include "common/binary/library_calls.h"
#include "common/mix_bits.h"
#include "decoder/snapshot/snapshot.h"

namespace ptmon::decoder::addresses {

enum class Owner : uint8_t { kProgram, kRuntime, kMonitor };

// An instruction, decoded at its address in the process.
struct Code {
  x86::ExactInstruction instruction;
  uint64_t time = 0;  // at which its module was there
  uint32_t number = 0;
  Owner owner = Owner::kProgram;
  std::string_view import;  // what it calls or jumps to, if it is the program's
  x86::CallEffect effect = x86::CallEffect::kUnknown;

  // Inside a block of a path.
  [[nodiscard]] uint64_t next() const {
    return instruction.target != 0 ? instruction.target : instruction.end();
  }
};

class CodeCache {
 public:
  explicit CodeCache(Snapshot& snapshot);

  // Null where there is no code.
  const Code* at(uint64_t address, uint64_t time);
  [[nodiscard]] const Code& operator[](uint32_t number) const { return all_[number]; }
  [[nodiscard]] size_t size() const { return all_.size(); }

 private:
  const Code* decode(uint64_t address, uint64_t time);

  Snapshot& snapshot_;
  std::vector<uint64_t> unloadings_;
  std::deque<Code> all_;
  // One for each stretch of time between unloadings.
  std::vector<tsl::robin_map<uint64_t, const Code*, MixBits>> by_address_;
};

}  // namespace ptmon::decoder::addresses
