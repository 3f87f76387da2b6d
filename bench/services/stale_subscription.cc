// A broker finds a subscription under its lock, and delivers through the iterator after it has
// unlocked. Unsubscribing erases the element in between.
// kind: race
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "bench/services/load.h"

namespace {

class Sink {
 public:
  virtual ~Sink() = default;
  virtual void Deliver(const request* origin, const std::string& frame) const = 0;
};

class RawSink : public Sink {
  void Deliver(const request* origin, const std::string& frame) const override {
    reply(origin, frame.data(), frame.size());
  }
};

class DigestSink : public Sink {
  void Deliver(const request* origin, const std::string& frame) const override {
    reply_number(origin, checksum(frame.data(), frame.size()));
  }
};

class Broker {
 public:
  void Publish(unsigned topic, const request* origin) {
    std::unique_lock lock(mutex_);
    auto found = sinks_.find(topic);                                                 // @a
    if (found == sinks_.end()) found = sinks_.emplace(topic, NewSink(topic)).first;  // @a
    lock.unlock();                                                                   // @a
    std::string frame = "MSG " + std::to_string(topic) + " " + origin->body;
    found->second->Deliver(origin, frame);  // @a
    published_++;
  }

  size_t Unsubscribe(unsigned topic) {
    std::lock_guard lock(mutex_);
    return sinks_.erase(topic);  // @b
  }

 private:
  static std::unique_ptr<Sink> NewSink(unsigned topic) {
    if (topic % 3 == 0) return std::make_unique<DigestSink>();
    return std::make_unique<RawSink>();
  }

  std::mutex mutex_;
  std::map<unsigned, std::unique_ptr<Sink>> sinks_;
  unsigned long published_ = 0;
};

constexpr unsigned kTopics = 300;
Broker broker;

void OnPublish(const request* message) { broker.Publish(message->key % kTopics, message); }

void OnUnsubscribe(const request* message) {
  reply_number(message, broker.Unsubscribe(message->key % kTopics));  // @b
}

}  // namespace

int main() { return serve(OnPublish, OnUnsubscribe, 50); }
