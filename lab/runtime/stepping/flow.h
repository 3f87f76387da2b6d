// What stepping knows about one thread.
#pragma once

#include "common/binary/instruction.h"
#include "lab/runtime/probes/probes.h"
#include "lab/runtime/scheduler/thread.h"

namespace ptmon::lab::runtime {

using x86::RegSet;

inline constexpr RegSet kAllRegisters = (RegSet{1} << x86::kRegCount) - 1;
inline constexpr RegSet kCallerSaved = kAllRegisters & ~x86::kCalleeSaved;

// A suppressed register holds whatever it held before, and nothing that depends on it runs.
struct RegisterState {
  RegSet suppressed = 0;
  std::array<OriginId, x86::kRegCount> origins{};

  void suppress(RegSet registers) { suppressed |= registers & ~x86::bit(format::kRsp); }
  void define(RegSet registers, OriginId origin) {
    suppressed &= ~registers;
    for (; registers != 0; registers &= registers - 1)
      origins[static_cast<size_t>(__builtin_ctzll(registers))] = origin;
  }
  [[nodiscard]] bool is_suppressed(RegSet registers) const { return (suppressed & registers) != 0; }
  [[nodiscard]] OriginId origin(x86::Reg reg) const {
    return reg == x86::kNoReg ? kBeforeStepping : origins[reg];
  }
};

// What lies below `sp`, and is older than `entry`, is left over from earlier calls.
struct ShadowFrame {
  uint64_t sp = 0;
  Definition entry;
  uint64_t return_address = 0;
};

// A call into code without probes.
struct ForeignCall {
  // Memory that it was given, as it was before.
  struct Lent {
    uint64_t address = 0;
    size_t words = 0;
    std::array<uint64_t, 128> before;
  };

  uint64_t sp_after = 0;
  Definition definition;
  RegisterState registers;
  LastOperation attempted;
  bool is_undone = false;  // once it returns
  const patch::StepInfo* step = nullptr;
  uint64_t moved_block = 0;  // that realloc has been given
  bool suppresses_its_block = false;
  bool has_called_back = false;
  List<Lent, 6> lent;
};

// From a branch on a suppressed value to where its ways meet, the thread takes the shortest way,
// and changes no memory.
struct Detour {
  bool is_on = false;
  uint64_t join = 0;   // 0 for the function's return
  RegSet outputs = 0;  // of all the ways
};

struct ThreadFlow {
  RegisterState registers;
  OriginId branch = kBeforeStepping;
  OriginId check = kBeforeStepping;
  uint64_t counted = 0;
  bool is_in_tail_call = false;
  Detour detour;
  LastOperation attempted;
  Definition last_store;  // that was no spill
  uint64_t last_store_end = 0;
  List<ForeignCall, 8> calls;
  List<ShadowFrame, 4096> frames;
};

// One execution of an instruction, which has not yet run.
struct Execution {
  Thread& thread;
  ThreadFlow& flow;
  const patch::StepInfo& step;
  const patch::Header& header;
  ProbeFrame& frame;
  uint32_t ordinal = 0;
  bool is_point = false;  // the driver has asked to suppress this execution
  bool is_birth = false;  // see Suppression

  [[nodiscard]] uint64_t sp() const { return frame.registers[format::kRsp]; }
  [[nodiscard]] uint64_t pc() const { return frame.registers[format::kRip]; }
};

inline SteppingLog& stepping_log() { return arena()->stepping; }

// The caller's ThreadFlow, which is made on first use. Null without memory.
inline ThreadFlow* flow_of_this_thread() {
  [[gnu::tls_model("initial-exec")]] static constinit thread_local ThreadFlow* flow = nullptr;
  if (flow == nullptr) flow = reinterpret_cast<ThreadFlow*>(os::map_pages(sizeof(ThreadFlow)));
  if (flow == nullptr) stepping_log().summary.is_out_of_memory = true;
  return flow;
}

// Notes where the instruction's results come from, or keeps it from running.
void follow(const Execution& execution);

// Follows the ranges that a library call or a string instruction accesses. False if suppressed.
bool follow_ranges(const Execution& execution, bool is_suppressed);

// False if the call must not be made.
bool begin_foreign_call(const Execution& execution);

// Before each instruction: notes the calls that have returned, or have called back.
void settle_foreign_calls(const Execution& execution);

}  // namespace ptmon::lab::runtime
