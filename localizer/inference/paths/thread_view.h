// The process's memory, for working out what one thread read in the past. The dump has only the
// last value of each word, so this keeps track of whether an answer rests on memory that may have
// changed.
#pragma once

#include <utility>

#include "decoder/snapshot/snapshot.h"

namespace ptmon::inference::paths {

class ThreadView : public x86::AddressSpace {
 public:
  // `thread` is null for one that has not been created.
  ThreadView(const decoder::Snapshot& snapshot, const format::Thread* thread, uint64_t routine)
      : snapshot_(snapshot), thread_(thread), routine_(routine) {}

  [[nodiscard]] std::optional<x86::Placement> module_at(uint64_t address) const override {
    return snapshot_.module_at(address);
  }
  [[nodiscard]] std::optional<uint64_t> find_export(std::string_view name) const override {
    return snapshot_.find_export(name);
  }
  [[nodiscard]] std::optional<uint64_t> read(uint64_t address, size_t size) const override;
  [[nodiscard]] std::optional<uint64_t> block_allocated_by(uint64_t return_address) const override;
  [[nodiscard]] std::optional<uint64_t> thread_argument_of(uint64_t routine) const override;

  // Whether anything that was read since the last call of this may have changed before the dump.
  bool take_is_guess() { return std::exchange(is_guess_, false); }

 private:
  const decoder::Snapshot& snapshot_;
  const format::Thread* thread_;
  uint64_t routine_;
  mutable bool is_guess_ = false;
};

// The program's function that a thread began with, or 0. For a std::thread, that is the virtual
// `_M_run` of its state.
uint64_t routine_of(const decoder::Snapshot& snapshot, const format::Thread& thread);
uint64_t routine_in_vtable(const decoder::Snapshot& snapshot, uint64_t vtable);

}  // namespace ptmon::inference::paths
