// Turns the blocks and times that a decoder meets into paths and gaps with sound intervals.
//
// A timing packet comes after the branches of all earlier packets. It need not come before those of
// the next, since the processor holds back branch outcomes until it has a packet's worth.
#pragma once

#include <deque>
#include <optional>

#include "common/model/path.h"

namespace ptmon::decoder::pt {

class PathBuilder {
 public:
  PathBuilder(BranchTrace& result, uint64_t offset) : result_(result), split_(offset) {}

  [[nodiscard]] uint64_t time() const { return time_; }  // 0 until the trace gives one
  void advance_to(uint64_t time);

  // `has_packet` only if its last instruction is certain to have left a mark in the trace.
  // `follows_direct_branch` if the last block led to it by a direct jump or call: the two become
  // one.
  void add(CodeBlock block, bool has_packet, bool follows_direct_branch) {
    if (is_starting_) [[unlikely]] {
      start(block.address());
      follows_direct_branch = false;
    }
    if (!follows_direct_branch || !path_->blocks.back().extend(block.instructions()))
      path_->blocks.push_back(block);
    path_->instructions += block.instructions();
    if (!has_packet) return;
    confirmed_ = path_->blocks.size();
    ++branches_;
    if (!pending_floors_.empty() && pending_floors_.front().due <= branches_) settle_floor();
  }

  // Tracing is off, and no outcome is held back. `ceiling` is the next timing packet's time, or 0.
  void pause(uint64_t interrupted, uint64_t ceiling);
  void resume();  // later times may be those of packets that the decoder has read ahead
  void switch_to(uint32_t tid);
  void end_path();
  void open_gap(GapCause cause, uint64_t address = 0);
  void close_gap();  // at a PSB, whose time is exact
  void finish(uint64_t time, uint64_t split);

 private:
  struct PendingFloor {
    uint64_t time;
    uint64_t due;  // from this count on, every branch ran after `time`
  };

  void start(uint64_t address);
  void settle_floor();
  [[nodiscard]] uint64_t time_or_forever() const;

  BranchTrace& result_;
  uint64_t split_;  // until something is decoded or lost
  uint64_t interrupted_ = 0;
  Path* path_ = nullptr;
  std::optional<Gap> gap_;
  std::vector<size_t> unbounded_gaps_;                // that end by the next time
  std::vector<std::pair<size_t, size_t>> cut_paths_;  // each with the gap after it
  std::deque<PendingFloor> pending_floors_;
  uint64_t time_ = 0;
  uint64_t resumed_at_ = 0;
  uint64_t branches_ = 0;
  size_t confirmed_ = 0;
  uint32_t tid_ = 0;
  bool is_starting_ = true;
};

}  // namespace ptmon::decoder::pt
