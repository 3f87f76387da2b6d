#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace ptmon::cli {

inline constexpr int kErrorStatus = 2;

// Throws Error if standard output does not take it all.
void print(std::string_view text);

// One line each on standard error, after the program's name.
void complain(std::string_view text);
void print_warnings(const std::vector<std::string>& warnings);

// Progress on standard error. A terminal has one line that is rewritten, a log a line now and then.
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
