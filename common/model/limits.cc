#include "common/model/limits.h"

#include <algorithm>

namespace ptmon {

void Limits::reach(Limit limit) {
  const auto known = std::ranges::find_if(reached_, [&](const Limit& other) {
    return other.kind == limit.kind && other.subject == limit.subject &&
           other.capture == limit.capture;
  });
  if (known == reached_.end()) return reached_.push_back(std::move(limit));
  known->wanted = std::max(known->wanted, limit.wanted);
}

bool Limits::is_past_deadline() {
  if (is_past_deadline_ || !time_limit_) return is_past_deadline_;
  if (std::chrono::steady_clock::now() - start_ < *time_limit_) return false;
  reach({LimitKind::kDeadline, static_cast<uint64_t>(time_limit_->count() * 1000)});
  return is_past_deadline_ = true;
}

}  // namespace ptmon
