// Each feed keeps its recent events in a Boost.CircularBuffer, under its lock. A replay trusts the
// client's offset, and std::out_of_range goes uncaught. It fails with one thread too.
// kind: none
#include <array>
#include <boost/circular_buffer.hpp>
#include <mutex>
#include <string>

#include "bench/services/load.h"

namespace {

class Feed {
 public:
  size_t Append(const char* event) {
    std::lock_guard lock(mutex_);
    events_.push_back(event);
    return events_.size();
  }

  void Compact() {
    std::lock_guard lock(mutex_);
    events_.erase_begin(events_.size() / 2);
  }

  std::string At(size_t offset) const {
    std::lock_guard lock(mutex_);
    return events_.at(offset);
  }

 private:
  mutable std::mutex mutex_;
  boost::circular_buffer<std::string> events_{32};
};

std::array<Feed, 48> feeds;
unsigned long compactions;

void OnEvent(const request* post) {
  Feed& feed = feeds[post->key % feeds.size()];
  if (post->value % 40 == 0) {
    feed.Compact();
    compactions++;
  }
  reply_number(post, feed.Append(post->body));
}

void OnReplay(const request* post) {
  std::string event = feeds[post->key % feeds.size()].At(post->value % 16);
  reply(post, event.data(), event.size());
}

}  // namespace

int main() { return serve(OnEvent, OnReplay, 1000); }
