#include "cli/control_client.h"

#include <fmt/core.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <fstream>

#include "common/error.h"
#include "common/os/syscall.h"

namespace ptmon::cli {
namespace {

constexpr timeval kReplyTimeout{15, 0};
constexpr size_t kLongestReply = 16UL << 20;

std::set<std::string> socket_names() {
  std::set<std::string> names;
  std::ifstream table("/proc/net/unix");
  const std::string marker = fmt::format(" @{}", format::kSocketPrefix);
  for (std::string line; std::getline(table, line);) {
    if (const size_t start = line.find(marker); start != std::string::npos)
      names.insert(line.substr(start + 2));
  }
  return names;
}

struct Connection {
  os::Descriptor socket;
  int peer = 0;
};

// Anyone can bind any name, so the kernel's word on who listens is what counts.
Connection connect_to(const std::string& name) {
  Connection connection{os::Descriptor(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0))};
  const int descriptor = connection.socket.get();
  setsockopt(descriptor, SOL_SOCKET, SO_RCVTIMEO, &kReplyTimeout, sizeof kReplyTimeout);
  setsockopt(descriptor, SOL_SOCKET, SO_SNDTIMEO, &kReplyTimeout, sizeof kReplyTimeout);
  sockaddr_un address{AF_UNIX, {}};
  const size_t length = name.copy(&address.sun_path[1], sizeof address.sun_path - 1);
  ucred peer{};
  socklen_t size = sizeof peer;
  if (connect(descriptor, reinterpret_cast<const sockaddr*>(&address),
              static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + 1 + length)) == 0 &&
      getsockopt(descriptor, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0) {
    connection.peer = peer.pid;
  }
  return connection;
}

[[noreturn]] void explain_absence(int pid) {
  if (kill(pid, 0) != 0 && errno == ESRCH) {
    throw Error(
        fmt::format("there is no process {}. `ptmon status` lists the monitored ones", pid));
  }
  std::ifstream maps(fmt::format("/proc/{}/maps", pid));
  for (std::string line; std::getline(maps, line);) {
    if (line.find("/libptmon.so") == std::string::npos) continue;
    throw Error(fmt::format(
        "process {} has libptmon.so but no control socket here. The monitor starts with a "
        "program's first thread. For a container, run ptmon inside it",
        pid));
  }
  throw Error(
      fmt::format("process {} does not run under the monitor. Start it with `ptmon run`, or with "
                  "LD_PRELOAD=libptmon.so",
                  pid));
}

std::string exchange(const Connection& connection, format::Command command) {
  const format::Request request{.command = command};
  // A server that refuses has closed already, and its reason is still there to read.
  send(connection.socket.get(), &request, sizeof request, MSG_NOSIGNAL);
  std::string reply;
  std::array<char, 4096> buffer{};
  ssize_t size = 0;
  while (reply.size() < kLongestReply &&
         (size = read(connection.socket.get(), buffer.data(), buffer.size())) > 0) {
    reply.append(buffer.data(), static_cast<size_t>(size));
  }
  if (size < 0 && errno == EAGAIN) {
    throw Error(fmt::format(
        "process {0} did not answer within {1} s. If it is stopped, `kill -CONT {0}` resumes it",
        connection.peer, kReplyTimeout.tv_sec));
  }
  if (reply.empty())
    throw Error(
        fmt::format("process {} ended before it answered. See its dump folder", connection.peer));
  return reply;
}

}  // namespace

std::set<int> monitored_processes() {
  std::set<int> pids;
  for (const std::string& name : socket_names()) {
    if (const int pid = std::atoi(name.c_str() + format::kSocketPrefix.size()); pid > 0)
      pids.insert(pid);
  }
  return pids;
}

decoder::Dump ask(int pid, format::Command command) {
  for (const std::string& name : socket_names()) {
    if (!name.starts_with(fmt::format("{}{}.", format::kSocketPrefix, pid))) continue;
    const Connection connection = connect_to(name);
    if (connection.peer != pid) continue;
    const std::string contents = exchange(connection, command);
    decoder::Dump reply = decoder::parse_dump(fmt::format("the reply of process {}", pid),
                                              format::bytes_of(contents), format::kReplyMagic);
    if (const std::string refusal = reply.note(format::NoteKind::kError); !refusal.empty()) {
      throw Error(fmt::format("process {}: {}", pid, refusal));
    }
    return reply;
  }
  explain_absence(pid);
}

}  // namespace ptmon::cli
