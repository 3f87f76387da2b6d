#include <sys/epoll.h>
#include <sys/signalfd.h>

#include <functional>
#include <memory>
#include <system_error>
#include <utility>  // Boost 1.74 uses it without including it

#include <boost/asio/io_context.hpp>
#include <boost/asio/local/stream_protocol.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/read.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/write.hpp>

#include "collector/crash/signal_mask.h"
#include "collector/dump/status_records.h"
#include "collector/helper/commands.h"
#include "collector/helper/helper_thread.h"
#include "collector/host/helper_link.h"
#include "collector/probes/probe_source.h"
#include "collector/rollback/named_sites.h"

namespace ptmon::collector {
namespace {

namespace asio = boost::asio;
using Local = asio::local::stream_protocol;
using ErrorCode = boost::system::error_code;

constexpr size_t kMostClients = 8;
constexpr std::chrono::seconds kClientLimit{2};
constexpr uint64_t kFirstTick = 20 * os::kMillisecond;

bool is_owner_or_root(Local::socket& socket) {
  ucred peer{};
  socklen_t size = sizeof peer;
  return getsockopt(socket.native_handle(), SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 &&
         (peer.uid == 0 || peer.uid == geteuid());
}

// One request and its reply. A client that stalls is dropped.
class Client : public std::enable_shared_from_this<Client> {
 public:
  using Answer = std::function<std::string(const format::Request&)>;

  Client(Local::socket socket, Answer answer)
      : socket_(std::move(socket)), deadline_(socket_.get_executor()), answer_(std::move(answer)) {}

  void start() {
    restart_deadline();
    asio::async_read(socket_, asio::buffer(&request_, sizeof request_),
                     [self = shared_from_this()](ErrorCode error, size_t) {
                       if (!error) self->reply();
                     });
  }

 private:
  void restart_deadline() {
    deadline_.expires_after(kClientLimit);
    deadline_.async_wait([weak = weak_from_this()](ErrorCode error) {
      if (const auto self = weak.lock(); self && !error) self->socket_.close(error);
    });
  }

  void reply() {
    reply_ = answer_(request_);
    restart_deadline();
    asio::async_write(socket_, asio::buffer(reply_),
                      [self = shared_from_this()](ErrorCode, size_t) {});
  }

  Local::socket socket_;
  asio::steady_timer deadline_;
  Answer answer_;
  format::Request request_;
  std::string reply_;
};

class EventLoop {
 public:
  EventLoop()
      : doorbell_(io_, open_doorbell()),
        rings_(io_, epoll_create1(EPOLL_CLOEXEC)),
        sources_(rings_.native_handle()) {}

  void run() {
    // A request or a stop may have come before the doorbell could be rung.
    serve_threads();
    if (helper.stopping) return;
    listen();
    await_doorbell();
    await_rings();
    await_tick(kFirstTick);
    helper.serving = true;
    io_.run();
    // The helper leaves with the last thread too, and that run's dump is to show whole coverage.
    if (threads.live() > 0) ProbeSource::instance().suspend();
  }

 private:
  static int open_doorbell() {
    const uint64_t mask = signal_bit(kDoorbell);
    return static_cast<int>(
        os::sys(SYS_signalfd4, -1, &mask, sizeof mask, SFD_NONBLOCK | SFD_CLOEXEC));
  }

  void publish_what_is_armed() {
    helper.arms_breakpoints = sources_.arms_new_threads();
    helper.arms_on_request = helper.arms_breakpoints || trace_log.holds_new_threads;
  }

  void serve_threads() {
    const uint32_t ticket = helper.requested;
    serve_helper_call();
    if (ProbeSource::instance().follow_plan()) sources_.exclude_time();
    sources_.catch_up();
    publish_what_is_armed();
    if (helper.served.exchange(ticket) != ticket) os::wake_all(helper.served);
  }

  // A dump takes longer than a new thread may be kept waiting, so meanwhile those start unwatched.
  // But not without the checkpoints that the operator has asked for.
  std::string answer(const format::Request& request) {
    if (request.command == format::Command::kStatus || checkpoint_count() > 0)
      return commands_.answer(request);
    helper.release_waiters();
    std::string reply = commands_.answer(request);
    serve_threads();
    return reply;
  }

  void await_doorbell() {
    doorbell_.async_read_some(asio::buffer(rung_), [this](ErrorCode error, size_t) {
      if (error || helper.stopping) return io_.stop();
      serve_threads();
      await_doorbell();
    });
  }

  void await_rings() {
    rings_.async_wait(asio::posix::descriptor_base::wait_read, [this](ErrorCode error) {
      if (error) return;
      std::array<epoll_event, 64> ready{};
      os::sys(SYS_epoll_wait, rings_.native_handle(), ready.data(), ready.size(), 0);
      serve_threads();
      await_rings();
    });
  }

  void await_tick(uint64_t interval) {
    tick_.expires_after(std::chrono::nanoseconds(interval));
    tick_.async_wait([this](ErrorCode) {
      if (helper.stopping) return io_.stop();
      serve_helper_call();
      const uint64_t next = commands_.tick();
      publish_what_is_armed();
      if (std::exchange(accept_failed_, false)) await_client();
      await_tick(next);
    });
  }

  // Everything else works without the socket, so a failure is only noted.
  void listen() {
    os::Text<64> name;
    name << format::kSocketPrefix << this_run.pid << "." << this_run.id;
    ErrorCode error;
    acceptor_.open(Local(), error);
    if (!error) acceptor_.bind(std::string(1, '\0').append(name.view()), error);
    if (!error) acceptor_.listen(kMostClients, error);
    if (!error) return await_client();
    status_notes.source << " The control socket is off: " << os::error_text(error.value()) << ".";
  }

  void await_client() {
    acceptor_.async_accept([this](ErrorCode error, Local::socket socket) {
      // Trying again at once would spin for as long as descriptors are short.
      accept_failed_ = static_cast<bool>(error);
      if (error) return;
      admit(std::move(socket));
      await_client();
    });
  }

  void admit(Local::socket socket) {
    std::erase_if(clients_, [](const auto& client) { return client.expired(); });
    if (is_owner_or_root(socket) && clients_.size() < kMostClients) {
      const auto client = std::make_shared<Client>(
          std::move(socket), [this](const format::Request& request) { return answer(request); });
      clients_.push_back(client);
      return client->start();
    }
    const std::string refusal = Commands::refuse(
        is_owner_or_root(socket) ? "it is serving too many clients. Try again"
                                 : "it answers only its own user and root. Try again with sudo");
    os::sys(SYS_sendto, socket.native_handle(), refusal.data(), refusal.size(),
            MSG_DONTWAIT | MSG_NOSIGNAL, nullptr, 0);
  }

  asio::io_context io_{BOOST_ASIO_CONCURRENCY_HINT_UNSAFE};
  asio::posix::stream_descriptor doorbell_;
  asio::posix::stream_descriptor rings_;
  asio::steady_timer tick_{io_};
  Local::acceptor acceptor_{io_};
  PerfSources sources_;
  Commands commands_{sources_};
  std::vector<std::weak_ptr<Client>> clients_;
  std::array<signalfd_siginfo, 8> rung_{};
  bool accept_failed_ = false;
};

}  // namespace

// The linker sends Asio's epoll_wait here (--wrap). Asio ignores its errors, and so would spin for
// good under a seccomp filter that the library has not seen coming.
int wait_for_events(int set, epoll_event* events, int most,
                    int timeout) __asm__("__wrap_epoll_wait");
int wait_for_events(int set, epoll_event* events, int most, int timeout) {
  const long count = os::sys(SYS_epoll_wait, set, events, most, timeout);
  if (count < 0 && count != -EINTR)
    throw std::system_error(static_cast<int>(-count), std::system_category(), "epoll_wait");
  return static_cast<int>(std::max(count, 0L));
}

void run_event_loop() noexcept {
  try {
    EventLoop().run();
  } catch (const std::exception& error) {
    status_notes.source.clear() << "the helper thread stopped: " << error.what() << ".";
  }
}

}  // namespace ptmon::collector
