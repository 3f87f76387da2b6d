#pragma once

#include <cstdint>
#include <string>

namespace ptmon::cli {

// On standard error. A terminal has one line that is rewritten. A log gets a line now and then.
class StatusLine {
 public:
  StatusLine();
  StatusLine(const StatusLine&) = delete;
  StatusLine& operator=(const StatusLine&) = delete;
  ~StatusLine() { clear(); }

  // Whether it is time for another line. A short job gets none.
  [[nodiscard]] bool is_due(uint64_t elapsed);
  void show(const std::string& line);
  void clear();

 private:
  bool is_terminal_;
  bool is_shown_ = false;
  uint64_t shown_at_ = 0;
};

}  // namespace ptmon::cli
