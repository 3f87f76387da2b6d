#include "tests/support/child.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <stdexcept>
#include <thread>
#include <utility>

namespace ptmon::testing {
namespace {

std::string contents_of(int file) {
  std::string text(static_cast<size_t>(lseek(file, 0, SEEK_END)), '\0');
  text.resize(static_cast<size_t>(std::max<ssize_t>(pread(file, text.data(), text.size(), 0), 0)));
  return text;
}

std::vector<char*> pointers_to(std::vector<std::string>& words) {
  std::vector<char*> pointers;
  pointers.reserve(words.size() + 1);
  for (std::string& word : words) pointers.push_back(word.data());
  pointers.push_back(nullptr);
  return pointers;
}

int open_capture() {
  const int file = memfd_create("capture", MFD_CLOEXEC);
  fcntl(file, F_SETFL, O_APPEND);
  return file;
}

}  // namespace

Child::Child(const Command& command, const Environment& environment)
    : output_(open_capture()), errors_(open_capture()) {
  Command words = command;
  std::vector<std::string> variables;
  for (const auto& [name, value] : environment)
    variables.push_back(std::string(name).append("=").append(value));
  for (const char* name : {"PATH", "ASAN_OPTIONS", "UBSAN_OPTIONS"}) {
    if (const char* value = std::getenv(name)) variables.push_back(std::string(name) + "=" + value);
  }
  const std::vector<char*> arguments = pointers_to(words);
  const std::vector<char*> entries = pointers_to(variables);

  std::array<int, 2> pipe_ends{};
  if (pipe2(pipe_ends.data(), O_CLOEXEC) != 0 || (pid_ = fork()) < 0)
    throw std::runtime_error("cannot start " + command[0]);
  if (pid_ == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    rlimit cores{};
    getrlimit(RLIMIT_CORE, &cores);
    cores.rlim_cur = 0;
    setrlimit(RLIMIT_CORE, &cores);
    dup2(pipe_ends[0], STDIN_FILENO);
    dup2(output_, STDOUT_FILENO);
    dup2(errors_, STDERR_FILENO);
    execvpe(arguments[0], arguments.data(), entries.data());
    _exit(127);
  }
  close(pipe_ends[0]);
  input_ = pipe_ends[1];
}

Child::~Child() {
  if (pid_ > 0) {
    kill(pid_, SIGKILL);
    waitpid(pid_, nullptr, 0);
  }
  for (const int file : {input_, output_, errors_}) close(file);
}

std::string Child::output() const { return contents_of(output_); }

std::string Child::errors() const { return contents_of(errors_); }

bool Child::has_ended() const {
  siginfo_t info{};
  return waitid(P_PID, static_cast<id_t>(pid_), &info, WEXITED | WNOHANG | WNOWAIT) == 0 &&
         info.si_pid != 0;
}

void Child::send(const std::string& input) const {
  if (write(input_, input.data(), input.size()) < 0) throw std::runtime_error("it takes no input");
}

Outcome Child::wait() {
  close(std::exchange(input_, -1));
  int status = 0;
  rusage usage{};
  wait4(std::exchange(pid_, 0), &status, 0, &usage);
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - started_at_;
  const auto seconds = [](const timeval& time) {
    return static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_usec) / 1e6;
  };
  return {WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status),
          WCOREDUMP(status) != 0,
          output(),
          errors(),
          seconds(usage.ru_utime) + seconds(usage.ru_stime),
          elapsed.count(),
          static_cast<uint64_t>(usage.ru_maxrss) * 1024};
}

bool eventually(const std::function<bool()>& condition) {
  using namespace std::chrono_literals;
  const auto deadline = std::chrono::steady_clock::now() + 80s;
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::sleep_for(10ms);
  }
  return true;
}

}  // namespace ptmon::testing
