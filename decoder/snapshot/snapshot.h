// A dump joined with its binaries: the process as it was, for analysis/x86 to work on.
//
// A Snapshot says which module held an address, what the memory there was, and whether the code
// there is the runtime's. It unwinds stacks, and turns run-time addresses into the Catalog's sites,
// which are module offsets and so are the same in every run. Results are made on first use and
// kept, so a Snapshot is for one thread.
#pragma once

#include <span>
#include <vector>

#include "analysis/x86/address_space.h"
#include "analysis/x86/stack.h"
#include "common/model/catalog.h"
#include "common/model/limits.h"
#include "decoder/dump/call_log.h"
#include "decoder/dump/dump.h"
#include "decoder/dump/stack_index.h"
#include "decoder/snapshot/binaries.h"

namespace ptmon::decoder {

// Whether an address is too low or too high for any object of a program.
inline bool is_wild(uint64_t address) { return address < 0x10000 || address >> 47 != 0; }

inline x86::Range stack_range(const format::Thread& thread) {
  return {thread.stack_begin, thread.stack_anchor};
}

// The number in `size` bytes at an offset, or nothing if the bytes end before that.
std::optional<uint64_t> word_in(std::span<const std::byte> bytes, uint64_t offset, size_t size);

class Snapshot : public x86::AddressSpace {
 public:
  Snapshot(const Dump& dump, Binaries& binaries, Catalog& catalog,
           std::optional<Seconds> time_limit = std::nullopt);

  [[nodiscard]] std::optional<x86::Placement> module_at(uint64_t address) const override;
  [[nodiscard]] std::optional<uint64_t> read(uint64_t address, size_t size) const override;
  [[nodiscard]] std::optional<uint64_t> find_export(std::string_view name) const override;
  [[nodiscard]] std::optional<uint64_t> block_allocated_by(uint64_t return_address) const override;
  [[nodiscard]] std::optional<uint64_t> thread_argument_of(uint64_t routine) const override;

  [[nodiscard]] const Dump& dump() const { return dump_; }
  [[nodiscard]] const CallLog& calls() const { return calls_ ? *calls_ : calls_.emplace(dump_); }
  [[nodiscard]] const StackIndex& stack_index() const { return stack_index_; }
  [[nodiscard]] Catalog& catalog() const { return catalog_; }
  [[nodiscard]] Limits& limits() const { return limits_; }

  // Addresses are looked up among the modules that were loaded at this time, at first the dump's.
  void set_time(uint64_t time) { time_ = time; }

  [[nodiscard]] const Dump::Module* record_at(uint64_t address) const;
  [[nodiscard]] const Dump::Module* record_of(const format::BuildId& id) const;
  [[nodiscard]] symbols::Binary* binary_at(uint64_t address) const;
  [[nodiscard]] bool is_in_monitor(uint64_t address) const;
  [[nodiscard]] bool is_on_a_stack(uint64_t address) const;

  [[nodiscard]] x86::ReadWord words_at_dump() const;
  [[nodiscard]] static x86::ReadWord words_at(const Dump::Hit& hit);

  [[nodiscard]] const std::vector<x86::Frame>& stack_of(ThreadId thread) const;
  [[nodiscard]] std::vector<x86::Frame> stack_of(const Dump::Hit& hit) const;

  // The symbol around an address, as it is exported. Empty if there is none.
  [[nodiscard]] std::string_view routine_name_at(uint64_t address) const;

  // The site of the instruction that contains the address.
  [[nodiscard]] SiteId site_at(uint64_t address) const;
  [[nodiscard]] std::optional<x86::Point> point_of(SiteId id) const;

  // A call stack, without the monitor's frames.
  [[nodiscard]] std::vector<SiteId> sites_at(std::span<const uint64_t> addresses) const;
  [[nodiscard]] std::vector<SiteId> sites_at(std::span<const x86::Frame> frames) const;

  // The innermost of the addresses that is in the user's code, or else the best there is.
  [[nodiscard]] SiteId user_site(std::span<const uint64_t> addresses) const;
  [[nodiscard]] SiteId user_site(std::span<const x86::Frame> frames) const;

 private:
  [[nodiscard]] symbols::Binary* binary_of(const Dump::Module& module) const;
  [[nodiscard]] std::optional<SiteId> sole_user_caller(uint64_t address, int depth) const;
  [[nodiscard]] Site describe(const Dump::Module& module, uint64_t offset) const;

  const Dump& dump_;
  Binaries& binaries_;
  Catalog& catalog_;
  mutable Limits limits_;
  mutable std::optional<CallLog> calls_;
  StackIndex stack_index_{dump_};
  uint64_t time_ = format::kForever;
  mutable std::map<ThreadId, std::vector<x86::Frame>> stacks_;
};

}  // namespace ptmon::decoder
