// Both ends of the control socket. Each input is read as a reply, and sent as a request to a
// monitored process that the fuzzer starts. That one runs the ordinary libptmon.so, whose hooks
// cannot share a process with ASan's. HOST_BUILD names its build folder.

#include <cstring>

#include "common/error.h"
#include "decoder/dump/dump.h"
#include "tests/fuzz/fuzzer.h"
#include "tests/support/control_socket.h"

namespace ptmon::testing {
namespace {

class Host {
 public:
  explicit Host(const std::string& build)
      : child_({build + "/tests/subjects/habits", "serves"},
               {{"LD_PRELOAD", build + "/lib/libptmon.so"},
                {"PTMON_DIR", "dumps"},
                {"PTMON_MAX_DUMPS", "10"}}) {
    require(eventually([&] { return !(socket_name_ = control_socket_of(child_)).empty(); }),
            "the host listens");
  }

  std::string answer_to(format::Bytes request) {
    const os::Descriptor client = connect_to(socket_name_);
    send(client.get(), request.data(), request.size(), MSG_NOSIGNAL);
    shutdown(client.get(), SHUT_WR);
    std::string reply;
    std::array<char, 4096> buffer{};
    for (ssize_t size = 0; (size = recv(client.get(), buffer.data(), buffer.size(), 0)) != 0;) {
      if (size < 0 && errno != EINTR) break;
      if (size > 0) reply.append(buffer.data(), static_cast<size_t>(size));
    }
    require(!child_.has_ended(), "the host goes on");
    return reply;
  }

 private:
  Child child_;
  std::string socket_name_;
};

bool is_known_request(format::Bytes input) {
  format::Request request;
  std::memcpy(static_cast<void*>(&request), input.data(), sizeof request);
  return request.magic == format::kReplyMagic && request.command >= format::Command::kStatus &&
         request.command <= format::Command::kDumpFailed;
}

}  // namespace

void read_input(format::Bytes input) {
  try {
    decoder::parse_dump("input", input, format::kReplyMagic);
  } catch (const Error& error) {
    require(std::string_view(error.what()).starts_with("input: "), "an error names its source");
  }

  const char* build = std::getenv("HOST_BUILD");
  require(build != nullptr, "HOST_BUILD is set");
  static Host host(build);
  const std::string answer = host.answer_to(input);
  if (input.size() < sizeof(format::Request))
    return require(answer.empty(), "half a request gets no answer");
  const decoder::Dump reply =
      decoder::parse_dump("the answer", format::bytes_of(answer), format::kReplyMagic);
  require(reply.note(format::NoteKind::kError).empty() == is_known_request(input),
          "a request is refused exactly if it is unknown");
}

}  // namespace ptmon::testing
