#pragma once

#include <sys/types.h>

#include <chrono>
#include <functional>
#include <map>
#include <string>
#include <vector>

namespace ptmon::testing {

using Command = std::vector<std::string>;
using Environment = std::map<std::string, std::string>;

struct Outcome {
  int status = 0;  // the exit status, or the negated signal
  bool dumped_core = false;
  std::string output;
  std::string errors;
  double cpu_seconds = 0;
  double seconds = 0;  // until it was waited for
  uint64_t peak_bytes = 0;
};

// A process that is killed, by its id, if it outlives this object. It inherits no variable of the
// monitor's.
class Child {
 public:
  explicit Child(const Command& command, const Environment& environment = {});
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;
  ~Child();

  [[nodiscard]] pid_t pid() const { return pid_; }
  [[nodiscard]] std::string output() const;
  [[nodiscard]] std::string errors() const;
  [[nodiscard]] bool has_ended() const;
  void send(const std::string& input) const;

  // Closes its input first.
  Outcome wait();

 private:
  std::chrono::steady_clock::time_point started_at_ = std::chrono::steady_clock::now();
  pid_t pid_ = 0;
  int input_ = -1;
  int output_ = -1;
  int errors_ = -1;
};

inline Outcome run(const Command& command, const Environment& environment = {}) {
  return Child(command, environment).wait();
}

// Polls. The limit only ends a test that would otherwise hang.
bool eventually(const std::function<bool()>& condition);

}  // namespace ptmon::testing
