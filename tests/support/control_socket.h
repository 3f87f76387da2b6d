// For clients that behave as `ptmon` never would.
#pragma once

#include <sys/socket.h>
#include <sys/un.h>

#include <fstream>
#include <stdexcept>

#include "common/format/control.h"
#include "common/os/syscall.h"
#include "tests/support/child.h"

namespace ptmon::testing {

// Empty if it has none yet.
inline std::string control_socket_of(const Child& service) {
  const std::string prefix =
      "@" + std::string(format::kSocketPrefix) + std::to_string(service.pid()) + ".";
  std::ifstream table("/proc/net/unix");
  for (std::string word; table >> word;) {
    if (word.starts_with(prefix)) return word.substr(1);
  }
  return {};
}

inline os::Descriptor connect_to(const std::string& name) {
  sockaddr_un address{AF_UNIX, {}};
  const size_t length = name.copy(&address.sun_path[1], sizeof address.sun_path - 1);
  os::Descriptor client(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (name.empty() ||
      connect(client.get(), reinterpret_cast<const sockaddr*>(&address),
              static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + 1 + length)) != 0) {
    throw std::runtime_error("the service has no control socket");
  }
  return client;
}

}  // namespace ptmon::testing
