#include "analysis/symbols/debuginfod.h"

#include <dlfcn.h>
#include <elfutils/debuginfod.h>
#include <fmt/core.h>
#include <unistd.h>

#include <cerrno>
#include <map>
#include <mutex>
#include <utility>

#include "common/os/text.h"

namespace ptmon::symbols::debuginfod {
namespace {

// The library brings curl and TLS with it, so it is loaded only when a file is missing.
class Client {
 public:
  Client() : library_(dlopen("libdebuginfod.so.1", RTLD_NOW)) {
    const char* servers = getenv(DEBUGINFOD_URLS_ENV_VAR);
    if (const auto begin = symbol<decltype(debuginfod_begin)>("debuginfod_begin")) {
      client_ = begin();
    } else if (servers != nullptr && *servers != '\0') {
      trouble = "DEBUGINFOD_URLS is set, but libdebuginfod.so.1 is missing. Install libdebuginfod1";
    }
  }

  std::optional<std::filesystem::path> fetch(Kind kind, const format::BuildId& id) {
    const auto find = symbol<decltype(debuginfod_find_debuginfo)>(
        kind == Kind::kBinary ? "debuginfod_find_executable" : "debuginfod_find_debuginfo");
    if (client_ == nullptr || find == nullptr || id.empty() || id.size > id.bytes.size())
      return std::nullopt;
    char* name = nullptr;
    const int file = find(client_, id.bytes.data(), id.size, &name);
    const std::unique_ptr<char, decltype(&free)> owned(name, free);
    if (file >= 0) {
      close(file);
      return name;
    }
    // ENOENT means that no server has the file, and ENOSYS that no server is set up.
    if (file != -ENOENT && file != -ENOSYS && !std::exchange(has_failed_, true)) {
      trouble = fmt::format("debuginfod: {}. Check DEBUGINFOD_URLS, or give --debug-dir",
                            os::error_text(-file));
    }
    return std::nullopt;
  }

  std::optional<std::string> trouble;

 private:
  template <typename Function>
  Function* symbol(const char* name) const {
    return library_ != nullptr ? reinterpret_cast<Function*>(dlsym(library_, name)) : nullptr;
  }

  void* library_;
  debuginfod_client* client_ = nullptr;
  bool has_failed_ = false;
};

std::mutex client_mutex;  // guards the next two
std::optional<Client> shared_client;
std::map<std::pair<Kind, format::BuildId>, std::optional<std::filesystem::path>> answers;

}  // namespace

std::optional<std::filesystem::path> fetch(Kind kind, const format::BuildId& id) {
  const std::lock_guard lock(client_mutex);
  if (!shared_client) shared_client.emplace();
  const auto [answer, is_new] = answers.try_emplace({kind, id});
  if (is_new) answer->second = shared_client->fetch(kind, id);
  return answer->second;
}

std::optional<std::string> take_trouble() {
  const std::lock_guard lock(client_mutex);
  return shared_client ? std::exchange(shared_client->trouble, std::nullopt) : std::nullopt;
}

}  // namespace ptmon::symbols::debuginfod
