// Boost.Asio runs each session's handlers on a strand. A heartbeat is posted to the io_context
// itself, so it uses the session's outbox at the same time as the strand does.
// kind: race
#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/io_context_strand.hpp>
#include <boost/asio/post.hpp>
#include <cassert>
#include <deque>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "bench/services/load.h"

namespace {

boost::asio::io_context context;

class Session : public std::enable_shared_from_this<Session> {
 public:
  void Send(std::string message) {
    boost::asio::post(
        strand_, [self = shared_from_this(), text = std::move(message)] { self->Write(text); });
  }

  void SendHeartbeat() {
    boost::asio::post(context, [self = shared_from_this()] {  // @a
      self->Write("heartbeat");                               // @a
    });                                                       // @a
  }

 private:
  void Write(const std::string& message) {
    outbox_.push_back(message);
    queued_bytes_ += message.size();
    if (outbox_.size() >= 4) Flush();
  }

  void Flush() {
    while (!outbox_.empty()) {
      const std::string& message = outbox_.front();
      digest_ ^= checksum(message.data(), message.size());
      queued_bytes_ -= message.size();
      outbox_.pop_front();
    }
    assert(queued_bytes_ == 0);
  }

  boost::asio::io_context::strand strand_{context};
  std::deque<std::string> outbox_;
  size_t queued_bytes_ = 0;
  unsigned digest_ = 0;
};

std::vector<std::shared_ptr<Session>> sessions;

void OnMessage(const request* event) {
  sessions[event->key % sessions.size()]->Send(event->body);
  reply_number(event, context.poll());
}

void OnIdle(const request* event) {
  sessions[event->key % sessions.size()]->SendHeartbeat();  // @a
  reply_number(event, context.poll());
}

}  // namespace

int main() {
  auto work = boost::asio::make_work_guard(context);
  for (int i = 0; i < 32; i++) sessions.push_back(std::make_shared<Session>());
  return serve(OnMessage, OnIdle, 100);
}
