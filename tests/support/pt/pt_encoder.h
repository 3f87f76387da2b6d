// Writes the Intel PT that a processor would have written for one ring, with libipt's encoder.
#pragma once

#include <intel-pt.h>

#include <optional>
#include <vector>

#include "common/binary/instruction.h"

namespace ptmon::testing {

inline constexpr uint32_t kTscPerCtc = 84;
inline constexpr uint8_t kCoreRatio = 20;  // the nominal one too, so a cycle is a tick of the TSC

struct PtOptions {
  size_t psb_period = 256;
  bool compresses_returns = true;
  std::optional<uint8_t> mtc_period = 3;
  std::optional<uint64_t> cycles_per_cyc = {};  // at least
  bool defers_tips = false;  // until the outcomes that are held back fill a packet
};

class PtEncoder {
 public:
  explicit PtEncoder(const PtOptions& options) : options_(options) {}

  // The thread is scheduled in.
  void switch_in(uint64_t tsc);
  // `next` is where it went on, unless it entered the kernel.
  void execute(const x86::Instruction& instruction, uint64_t next, uint64_t tsc);
  // The instruction is a branch to code that a filter leaves out.
  void leave(const x86::Instruction& instruction, uint64_t next, uint64_t tsc);
  void interrupt(uint64_t next);
  // Time passes, traced or not.
  void tick(uint64_t tsc);
  [[nodiscard]] uint64_t tsc_of_next_mtc() const;
  // The packets up to here were lost, and the thread is at `next`.
  void overflow(uint64_t next, uint64_t tsc);

  [[nodiscard]] const std::vector<uint8_t>& bytes() const { return bytes_; }

 private:
  void emit(pt_packet_type type, decltype(pt_packet::payload) payload = {});
  void emit_address(pt_packet_type type, uint64_t address);
  void emit_outcome(bool taken);
  void emit_time(uint64_t tsc);
  void emit_psb(uint64_t address, uint64_t tsc);
  void flush_outcomes();
  void emit_cycles();
  void begin(uint64_t address, uint64_t tsc);
  [[nodiscard]] uint64_t mtc_count(uint64_t tsc) const;
  void branch(const x86::Instruction& instruction, uint64_t next);

  PtOptions options_;
  std::vector<uint8_t> bytes_;
  std::vector<uint64_t> returns_;
  pt_packet_tnt outcomes_{};
  std::vector<uint64_t> deferred_tips_;
  uint64_t now_ = 0;
  uint64_t last_cyc_ = 0;
  size_t next_psb_ = 0;
  uint64_t last_address_ = 0;
  uint64_t last_mtc_ = 0;
  bool is_enabled_ = false;
};

}  // namespace ptmon::testing
