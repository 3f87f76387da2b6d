// A hunt's progress, on standard error.
#pragma once

#include <string>

#include "lab/hunt/observer.h"

namespace ptmon::cli {

std::string describe(const lab::Tally& tally);

// A terminal has one line that is rewritten. A log gets a line now and then.
class HuntProgress : public lab::Observer {
 public:
  HuntProgress();
  HuntProgress(const HuntProgress&) = delete;
  HuntProgress& operator=(const HuntProgress&) = delete;
  ~HuntProgress() override { clear(); }

  void say(std::string_view text) override;
  void warn(std::string_view text) override;
  void count(const lab::Tally& tally) override;

  void clear();

 private:
  bool is_terminal_;
  bool is_line_shown_ = false;
  uint64_t shown_at_ = 0;
};

}  // namespace ptmon::cli
