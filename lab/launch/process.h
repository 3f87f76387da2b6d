// The processes of a hunt. None outlives the driver, however that ends.
#pragma once

#include <sys/types.h>

#include <atomic>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

namespace ptmon::lab {

struct Launch {
  std::vector<std::string> command;
  std::vector<std::string> variables = {};  // NAME=VALUE, before those that we inherited
  std::filesystem::path folder = {};        // empty for our own
  // The standard streams. For an empty path the process inherits ours.
  std::filesystem::path input = {};
  std::filesystem::path output = {};
  std::filesystem::path errors = {};
  bool owns_terminal = false;  // it stays in our process group, and Ctrl-C is meant for it
};

class Process {
 public:
  // Starts the process, or throws Error.
  explicit Process(const Launch& launch);
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  // Kills the process, and whatever it has started.
  ~Process();

  [[nodiscard]] pid_t pid() const { return pid_; }

  // Its wait status, once it has ended.
  std::optional<int> poll();

 private:
  pid_t pid_ = 0;
  bool has_own_group_;
  std::vector<pid_t> earlier_children_;
};

// While one exists, a child's end or a request to stop notifies the futex.
class SignalWatch {
 public:
  explicit SignalWatch(std::atomic<uint32_t>& futex);
  SignalWatch(const SignalWatch&) = delete;
  SignalWatch& operator=(const SignalWatch&) = delete;
  ~SignalWatch();

  // SIGINT, SIGTERM or SIGHUP if one has come, else 0.
  static int stop_signal();
};

}  // namespace ptmon::lab
