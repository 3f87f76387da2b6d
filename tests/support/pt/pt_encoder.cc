#include "tests/support/pt/pt_encoder.h"

#include <memory>
#include <stdexcept>
#include <utility>

namespace ptmon::testing {
namespace {

constexpr size_t kReturnStackDepth = 64;
constexpr uint8_t kOutcomesPerShortPacket = 6;
constexpr uint8_t kOutcomesPerLongPacket = 47;

}  // namespace

uint64_t PtEncoder::mtc_count(uint64_t tsc) const {
  return tsc / kTscPerCtc >> options_.mtc_period.value_or(0);
}

uint64_t PtEncoder::tsc_of_next_mtc() const {
  return ((last_mtc_ + 1) << options_.mtc_period.value_or(0)) * kTscPerCtc;
}

void PtEncoder::emit(pt_packet_type type, decltype(pt_packet::payload) payload) {
  std::array<uint8_t, 32> buffer{};
  pt_config config;
  pt_config_init(&config);
  config.begin = buffer.data();
  config.end = buffer.data() + buffer.size();
  const std::unique_ptr<pt_encoder, decltype(&pt_free_encoder)> encoder(pt_alloc_encoder(&config),
                                                                        pt_free_encoder);
  const pt_packet packet{type, 0, payload};
  const int size = pt_enc_next(encoder.get(), &packet);
  if (size < 0) throw std::runtime_error(pt_errstr(pt_errcode(size)));
  bytes_.insert(bytes_.end(), buffer.begin(), buffer.begin() + size);
}

void PtEncoder::emit_cycles() {
  if (options_.cycles_per_cyc && now_ >= last_cyc_ + *options_.cycles_per_cyc)
    emit(ppt_cyc, {.cyc = {now_ - std::exchange(last_cyc_, now_)}});
}

void PtEncoder::flush_outcomes() {
  if (outcomes_.bit_size == 0) return;
  emit_cycles();
  emit(outcomes_.bit_size <= kOutcomesPerShortPacket ? ppt_tnt_8 : ppt_tnt_64, {.tnt = outcomes_});
  outcomes_ = {};
  for (const uint64_t address : std::exchange(deferred_tips_, {})) emit_address(ppt_tip, address);
}

void PtEncoder::emit_outcome(bool taken) {
  outcomes_.payload = outcomes_.payload << 1 | (taken ? 1 : 0);
  if (++outcomes_.bit_size == kOutcomesPerLongPacket) flush_outcomes();
}

// 0 stands for a suppressed address.
void PtEncoder::emit_address(pt_packet_type type, uint64_t address) {
  flush_outcomes();
  if (type == ppt_tip_pge || type == ppt_tip_pgd) emit_cycles();
  const uint64_t changed = address ^ last_address_;
  pt_ip_compression compression = changed >> 32 == 0 ? pt_ipc_update_32 : pt_ipc_sext_48;
  if (changed >> 16 == 0) compression = pt_ipc_update_16;
  if (last_address_ == 0) compression = pt_ipc_sext_48;
  emit(type, {.ip = {address != 0 ? compression : pt_ipc_suppressed, address}});
  if (address != 0) last_address_ = address;
}

void PtEncoder::emit_time(uint64_t tsc) {
  emit(ppt_tsc, {.tsc = {tsc & ((uint64_t{1} << 56) - 1)}});
  now_ = last_cyc_ = tsc;
  if (!options_.mtc_period) return;
  emit(ppt_tma,
       {.tma = {static_cast<uint16_t>(tsc / kTscPerCtc), static_cast<uint16_t>(tsc % kTscPerCtc)}});
  last_mtc_ = mtc_count(tsc);
}

void PtEncoder::emit_psb(uint64_t address, uint64_t tsc) {
  flush_outcomes();
  next_psb_ = bytes_.size() + options_.psb_period;
  last_address_ = 0;
  returns_.clear();
  emit(ppt_psb);
  emit_time(tsc);
  emit(ppt_cbr, {.cbr = {kCoreRatio}});
  if (is_enabled_) {
    emit(ppt_mode, {.mode = {pt_mol_exec, {.exec = pt_set_exec_mode(ptem_64bit)}}});
    emit_address(ppt_fup, address);
  }
  emit(ppt_psbend);
}

// Timing packets do not wait for the outcomes that are held back.
void PtEncoder::tick(uint64_t tsc) {
  while (options_.mtc_period && !bytes_.empty() && last_mtc_ < mtc_count(tsc)) {
    now_ = tsc_of_next_mtc();
    if (options_.cycles_per_cyc) emit(ppt_cyc, {.cyc = {now_ - std::exchange(last_cyc_, now_)}});
    emit(ppt_mtc, {.mtc = {static_cast<uint8_t>(++last_mtc_)}});
  }
  now_ = tsc;
}

void PtEncoder::switch_in(uint64_t tsc) {
  returns_.clear();
  if (bytes_.size() >= next_psb_) return emit_psb(0, tsc);
  emit_time(tsc);
}

void PtEncoder::branch(const x86::Instruction& instruction, uint64_t next) {
  using x86::Flow;
  if (instruction.flow == Flow::kBranch) return emit_outcome(next != instruction.end());
  if (instruction.flow == Flow::kCall) {
    if (returns_.size() == kReturnStackDepth) returns_.erase(returns_.begin());
    returns_.push_back(instruction.end());
  } else if (instruction.flow == Flow::kReturn) {
    if (options_.compresses_returns && !returns_.empty() && returns_.back() == next) {
      returns_.pop_back();
      return emit_outcome(true);
    }
    returns_.clear();
  }
  if (instruction.flow == Flow::kNext || instruction.target != 0) return;
  // An uncompressed return is never deferred, or it could not be told from a compressed one.
  if (!options_.defers_tips || outcomes_.bit_size == 0 || instruction.flow == Flow::kReturn)
    return emit_address(ppt_tip, next);
  deferred_tips_.push_back(next);
}

void PtEncoder::begin(uint64_t address, uint64_t tsc) {
  tick(tsc);
  if (bytes_.size() >= next_psb_) emit_psb(address, tsc);
  if (is_enabled_) return;
  emit(ppt_mode, {.mode = {pt_mol_exec, {.exec = pt_set_exec_mode(ptem_64bit)}}});
  emit_address(ppt_tip_pge, address);
}

void PtEncoder::leave(const x86::Instruction& instruction, uint64_t next, uint64_t tsc) {
  begin(instruction.address, tsc);
  emit_address(ppt_tip_pgd, next);
  is_enabled_ = false;
}

void PtEncoder::execute(const x86::Instruction& instruction, uint64_t next, uint64_t tsc) {
  begin(instruction.address, tsc);
  is_enabled_ = instruction.operation != x86::Operation::kSystemCall;
  if (is_enabled_) return branch(instruction, next);
  emit_address(ppt_tip_pgd, 0);
}

void PtEncoder::interrupt(uint64_t next) {
  if (!is_enabled_) return;
  emit_address(ppt_fup, next);
  emit_address(ppt_tip_pgd, 0);
  is_enabled_ = false;
}

void PtEncoder::overflow(uint64_t next, uint64_t tsc) {
  outcomes_ = {};
  deferred_tips_.clear();
  returns_.clear();
  last_address_ = 0;
  emit(ppt_ovf);
  emit_time(tsc);
  emit_address(ppt_fup, next);
  is_enabled_ = true;
}

}  // namespace ptmon::testing
