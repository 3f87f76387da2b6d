// Writes the Intel PT that a processor would have written for one ring, with libipt's encoder.
#pragma once

#include <intel-pt.h>

#include <optional>
#include <vector>

#include "common/x86/instruction.h"

namespace ptmon::testing {

inline constexpr uint32_t kTscPerCtc = 84;
inline constexpr uint8_t kMtcPeriod = 3;

class PtEncoder {
 public:
  PtEncoder(size_t psb_period, bool compresses_returns)
      : psb_period_(psb_period), compresses_returns_(compresses_returns) {}

  // The thread is scheduled in.
  void switch_in(uint64_t tsc);
  // `next` is where it went on, unless it entered the kernel.
  void execute(const x86::Instruction& instruction, uint64_t next, uint64_t tsc);
  void interrupt(uint64_t next);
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
  void tick(uint64_t tsc);
  void branch(const x86::Instruction& instruction, uint64_t next);

  size_t psb_period_;
  bool compresses_returns_;
  std::vector<uint8_t> bytes_;
  std::vector<uint64_t> returns_;
  pt_packet_tnt outcomes_{};
  size_t next_psb_ = 0;
  uint64_t last_address_ = 0;
  uint64_t last_mtc_ = 0;
  bool is_enabled_ = false;
};

}  // namespace ptmon::testing
