#include "lab/launch/process.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/personality.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <fstream>
#include <iterator>

#include "common/error.h"
#include "common/os/text.h"
#include "lab/protocol/arena.h"

namespace ptmon::lab {
namespace {

constexpr std::array kWatchedSignals{SIGCHLD, SIGINT, SIGTERM, SIGHUP};

std::array<struct sigaction, kWatchedSignals.size()> earlier_actions;
std::atomic<std::atomic<uint32_t>*> watched_futex;
std::atomic<int> stop_request;
std::atomic<bool> is_interrupt_for_child;

void on_signal(int number) {
  if (number != SIGCHLD && !(number == SIGINT && is_interrupt_for_child)) stop_request = number;
  if (std::atomic<uint32_t>* futex = watched_futex) notify(*futex);
}

std::vector<pid_t> own_children() {
  std::ifstream list("/proc/thread-self/children");
  return {std::istream_iterator<pid_t>(list), {}};
}

std::vector<char*> pointers_to(const std::vector<std::string>& words) {
  std::vector<char*> pointers;
  pointers.reserve(words.size() + 1);
  for (const std::string& word : words) pointers.push_back(const_cast<char*>(word.c_str()));
  return pointers;
}

std::vector<char*> environment_with(const std::vector<std::string>& variables) {
  std::vector<char*> entries = pointers_to(variables);
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view text = *entry;
    const std::string_view name = text.substr(0, text.find('=') + 1);
    if (std::ranges::none_of(
            variables, [&](const std::string& variable) { return variable.starts_with(name); })) {
      entries.push_back(*entry);
    }
  }
  return entries;
}

bool redirect(int descriptor, const std::filesystem::path& path) {
  if (path.empty()) return true;
  const int file =
      open(path.c_str(), descriptor == 0 ? O_RDONLY : O_WRONLY | O_CREAT | O_TRUNC, 0600);
  return file == descriptor || (file >= 0 && dup2(file, descriptor) >= 0 && close(file) == 0);
}

struct Start {
  const Launch& launch;
  char* const* arguments;
  char* const* environment;
  pid_t parent;
  int error = 0;
};

// The child shares our memory until the exec, which is far cheaper than forking a driver's traces.
int become_program(void* argument) {
  Start& start = *static_cast<Start*>(argument);
  const Launch& launch = start.launch;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (getppid() != start.parent) _exit(1);
  if (!launch.owns_terminal) {
    setpgid(0, 0);
    const rlimit no_core{0, 0};
    setrlimit(RLIMIT_CORE, &no_core);
  }
  // With the same addresses in every run, whatever the program sorts or hashes by them stays put.
  personality(static_cast<unsigned>(personality(UINT32_MAX)) | ADDR_NO_RANDOMIZE);
  if (redirect(0, launch.input) && redirect(1, launch.output) && redirect(2, launch.errors) &&
      (launch.folder.empty() || chdir(launch.folder.c_str()) == 0)) {
    execvpe(start.arguments[0], start.arguments, start.environment);
  }
  start.error = errno;
  _exit(1);
}

}  // namespace

Process::Process(const Launch& launch)
    : has_own_group_(!launch.owns_terminal), earlier_children_(own_children()) {
  // Descendants that leave the process group come to us when their parents die.
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  std::vector<char*> arguments = pointers_to(launch.command);
  std::vector<char*> environment = environment_with(launch.variables);
  arguments.push_back(nullptr);
  environment.push_back(nullptr);
  Start start{launch, arguments.data(), environment.data(), getpid()};
  std::vector<std::max_align_t> stack(4096 + arguments.size());
  is_interrupt_for_child = launch.owns_terminal;
  pid_ = clone(become_program, &stack.back(), CLONE_VM | CLONE_VFORK | SIGCHLD, &start);
  if (pid_ > 0 && start.error == 0) return;
  const int error = pid_ < 0 ? errno : start.error;
  if (pid_ > 0) waitpid(pid_, nullptr, 0);
  throw Error(fmt::format("cannot run {}: {}. Check its path and its permissions",
                          launch.command[0], os::error_text(error)));
}

// The child is reaped only here, so until then no other process can be given its id.
Process::~Process() {
  if (has_own_group_) kill(-pid_, SIGKILL);
  for (std::vector<pid_t> left{pid_}; !left.empty();) {
    for (const pid_t child : left) {
      kill(child, SIGKILL);
      while (waitpid(child, nullptr, 0) < 0 && errno == EINTR) {
      }
    }
    left = own_children();
    std::erase_if(left,
                  [&](pid_t child) { return std::ranges::count(earlier_children_, child) > 0; });
  }
  is_interrupt_for_child = false;
}

std::optional<int> Process::poll() {
  siginfo_t info{};
  if (waitid(P_PID, static_cast<id_t>(pid_), &info, WEXITED | WNOHANG | WNOWAIT) != 0 ||
      info.si_pid == 0)
    return std::nullopt;
  return info.si_code == CLD_EXITED ? W_EXITCODE(info.si_status, 0) : info.si_status;
}

SignalWatch::SignalWatch(std::atomic<uint32_t>& futex) {
  watched_futex = &futex;
  struct sigaction action {};
  action.sa_handler = on_signal;
  action.sa_flags = SA_RESTART;
  for (size_t index = 0; index < kWatchedSignals.size(); ++index) {
    const int number = kWatchedSignals[index];
    sigaction(number, nullptr, &earlier_actions[index]);
    // Under nohup, a hang-up stays ignored.
    if (number != SIGHUP || earlier_actions[index].sa_handler != SIG_IGN)
      sigaction(number, &action, nullptr);
  }
}

SignalWatch::~SignalWatch() {
  for (size_t index = 0; index < kWatchedSignals.size(); ++index)
    sigaction(kWatchedSignals[index], &earlier_actions[index], nullptr);
  watched_futex = nullptr;
}

int SignalWatch::stop_signal() { return stop_request; }

}  // namespace ptmon::lab
