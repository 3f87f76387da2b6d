#include "decoder/pt/path_builder.h"

#include <algorithm>
#include <utility>

#include "common/format/dump.h"

namespace ptmon::decoder::pt {
namespace {

// The longest TNT packet, and the branch that may have flushed it.
constexpr uint64_t kMostHeldBack = 47 + 1;

}  // namespace

uint64_t PathBuilder::time_or_forever() const { return time_ != 0 ? time_ : format::kForever; }

void PathBuilder::advance_to(uint64_t time) {
  if (time <= time_) return;
  time_ = time;
  for (const size_t index : unbounded_gaps_) result_.gaps[index].time.end = time;
  unbounded_gaps_.clear();
  if (path_ == nullptr) return;
  if (path_->ceilings.empty() || path_->ceilings.back().block < confirmed_)
    path_->ceilings.push_back({time, confirmed_});
  if (!is_starting_) pending_floors_.push_back({time, branches_ + kMostHeldBack});
}

void PathBuilder::settle_floor() {
  uint64_t time = 0;
  for (; !pending_floors_.empty() && pending_floors_.front().due <= branches_;
       pending_floors_.pop_front())
    time = pending_floors_.front().time;
  path_->floors.push_back({time, confirmed_});
}

void PathBuilder::start(uint64_t address) {
  if (std::exchange(interrupted_, 0) == address && path_ != nullptr) path_->breaks.pop_back();
  if (path_ == nullptr) {
    path_ = &result_.paths.emplace_back();
    path_->tid = tid_;
    path_->time.begin = resumed_at_;
    path_->begins_at_split = std::exchange(split_, 0);
    confirmed_ = 0;
  }
  path_->floors.push_back({resumed_at_, path_->blocks.size()});
  pending_floors_.clear();
  is_starting_ = false;
}

void PathBuilder::pause(uint64_t interrupted, uint64_t ceiling) {
  is_starting_ = true;
  split_ = 0;
  if (path_ == nullptr) return;
  confirmed_ = path_->blocks.size();
  if (ceiling != 0 && (path_->ceilings.empty() || path_->ceilings.back().block < confirmed_))
    path_->ceilings.push_back({ceiling, confirmed_});
  // A second interrupt before any instruction has run may have hit a signal handler's first.
  if (interrupted_ != 0) return;
  path_->breaks.push_back({confirmed_, interrupted});
  interrupted_ = interrupted;
}

void PathBuilder::resume() {
  resumed_at_ = time_;
  if (!gap_) return;
  unbounded_gaps_.push_back(result_.gaps.size());
  result_.gaps.push_back(*gap_);
  gap_.reset();
}

void PathBuilder::end_path() {
  is_starting_ = true;
  interrupted_ = 0;
  if (path_ == nullptr) return;
  path_->time.end = time_or_forever();
  path_->blocks.shrink_to_fit();
  result_.instructions += path_->instructions;
  path_ = nullptr;
}

void PathBuilder::switch_to(uint32_t tid) {
  end_path();
  tid_ = tid;
}

// The last blocks before a gap have no ceiling but its end, which finish() gives them.
void PathBuilder::open_gap(GapCause cause, uint64_t address) {
  split_ = 0;
  if (gap_) return;
  const uint64_t begin =
      std::max(resumed_at_, path_ != nullptr ? path_->time_of(path_->blocks.size() - 1).begin : 0);
  gap_ = Gap{tid_, {begin, format::kForever}, cause, address};
  if (path_ != nullptr) cut_paths_.emplace_back(result_.paths.size() - 1, result_.gaps.size());
  end_path();
}

void PathBuilder::close_gap() {
  if (!gap_) return;
  gap_->time.end = time_or_forever();
  result_.gaps.push_back(*gap_);
  gap_.reset();
}

void PathBuilder::finish(uint64_t time, uint64_t split) {
  advance_to(time);
  if (path_ != nullptr) path_->ends_at_split = split;
  end_path();
  close_gap();
  for (const size_t index : unbounded_gaps_) result_.gaps[index].time.end = time_or_forever();
  for (const auto& [path, gap] : cut_paths_)
    result_.paths[path].time.end = result_.gaps[gap].time.end;
}

}  // namespace ptmon::decoder::pt
