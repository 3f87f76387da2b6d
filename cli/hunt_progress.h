// A hunt's progress, on standard error.
#pragma once

#include <string>

#include "cli/status_line.h"
#include "lab/hunt/observer.h"

namespace ptmon::cli {

std::string describe(const lab::Tally& tally);

class HuntProgress : public lab::Observer {
 public:
  void say(std::string_view text) override;
  void warn(std::string_view text) override;
  void count(const lab::Tally& tally) override;

  void clear() { line_.clear(); }

 private:
  StatusLine line_;
};

}  // namespace ptmon::cli
