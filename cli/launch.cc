#include "cli/launch.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>

#include "common/error.h"
#include "common/os/dump_folder.h"

namespace ptmon::cli {
namespace {

namespace fs = std::filesystem;

void prepend_to_variable(const char* name, const std::string& entry) {
  const char* rest = std::getenv(name);
  setenv(name, (rest != nullptr && *rest != '\0' ? entry + ":" + rest : entry).c_str(), 1);
}

void set_up_environment(const fs::path& folder) {
  const fs::path library = find_library();
  // The loader splits LD_PRELOAD at spaces, but not LD_LIBRARY_PATH.
  const bool has_space = library.string().find(' ') != std::string::npos;
  if (has_space) prepend_to_variable("LD_LIBRARY_PATH", library.parent_path());
  prepend_to_variable("LD_PRELOAD", has_space ? library.filename() : library);
  setenv("PTMON_DIR", fs::absolute(folder).c_str(), 1);
}

}  // namespace

fs::path find_library(std::string_view name) {
  fs::path library = fs::read_symlink("/proc/self/exe").parent_path().parent_path() / "lib" / name;
  if (!fs::exists(library))
    throw Error(fmt::format("{} is missing. Build or install ptmon again", library.string()));
  return library;
}

fs::path prepare_folder(std::string folder) {
  if (const char* named = std::getenv("PTMON_DIR"); folder.empty() && named != nullptr)
    folder = named;
  os::Path path;
  if (folder.empty()) os::append_default_folder(path);
  path << folder;
  const os::Descriptor opened =
      folder.empty() ? os::open_default_folder(true) : os::open_folder(path, true);
  int error = path.overflowed() ? ENAMETOOLONG : opened.error();
  if (error == 0 && faccessat(opened.get(), ".", W_OK, AT_EACCESS) != 0) error = errno;
  if (error != 0) {
    throw Error(
        fmt::format("cannot write dumps to {}: {}. Name another folder in PTMON_DIR or with --dir",
                    path.view(), os::folder_error_text(error)));
  }
  return path.view();
}

int run_under_monitor(const std::vector<std::string>& command, const fs::path& folder) {
  set_up_environment(folder);
  std::vector<char*> arguments;
  arguments.reserve(command.size() + 1);
  for (const std::string& word : command) arguments.push_back(const_cast<char*>(word.c_str()));
  arguments.push_back(nullptr);

  sigset_t awaited;
  sigset_t original;
  sigemptyset(&awaited);
  for (const int number : {SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2})
    sigaddset(&awaited, number);
  std::signal(SIGCHLD, SIG_DFL);
  sigprocmask(SIG_BLOCK, &awaited, &original);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setsigmask(&attributes, &original);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK);
  pid_t child = 0;
  const int error =
      posix_spawnp(&child, arguments[0], nullptr, &attributes, arguments.data(), environ);
  posix_spawnattr_destroy(&attributes);

  int status = 0;
  while (error == 0 && waitpid(child, &status, WNOHANG) == 0) {
    siginfo_t info{};
    // The terminal sends its signals to the program as well.
    if (sigwaitinfo(&awaited, &info) > 0 && info.si_signo != SIGCHLD && info.si_code != SI_KERNEL) {
      kill(child, info.si_signo);
    }
  }
  sigprocmask(SIG_SETMASK, &original, nullptr);
  if (error != 0) {
    throw Error(fmt::format("cannot run {}: {}. Check its path and its permissions", command[0],
                            os::error_text(error)));
  }
  return status;
}

}  // namespace ptmon::cli
