// The process as one thread's past saw it. Memory has changed since, so reading it is a guess.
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

  // Whether anything that was read since the last call may have changed.
  bool take_doubt() { return std::exchange(is_in_doubt_, false); }

 private:
  const decoder::Snapshot& snapshot_;
  const format::Thread* thread_;
  uint64_t routine_;
  mutable bool is_in_doubt_ = false;
};

// The program's function that a thread began with, or 0. For a std::thread, that is a virtual one.
uint64_t routine_of(const decoder::Snapshot& snapshot, const format::Thread& thread);
uint64_t routine_in_vtable(const decoder::Snapshot& snapshot, uint64_t vtable);

}  // namespace ptmon::inference::paths
