// The predicted orders that are yet to be tried, the likeliest first.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "lab/predict/predict.h"
#include "lab/protocol/schedule.h"

namespace ptmon::lab {

struct Attempt {
  Schedule schedule;
  std::string_view found_by;
  int depth = 0;  // how many predictions the schedule is made of
};

class WorkQueue {
 public:
  // `base` is the attempt from whose run the predictions were made.
  void add(const Attempt& base, const std::vector<Prediction>& predictions);
  std::optional<Attempt> take();

  [[nodiscard]] size_t size() const { return waiting_.size(); }
  // False if the next attempt only varies, once more, sites that have been tried often.
  [[nodiscard]] bool is_next_promising() const;

 private:
  std::multimap<int, Attempt> waiting_;  // by cost, then by age
  std::set<std::tuple<Policy, uint64_t, std::vector<Hold>>> known_;
  std::map<std::vector<SiteKey>, int> instances_;
};

}  // namespace ptmon::lab
