// Frames pass from worker to worker through a locked queue. Those of an old protocol carry a length
// that nobody validates, and the decoder asserts on it. It fails with one thread too.
// kind: none
#include <cassert>
#include <deque>
#include <memory>
#include <mutex>
#include <string>

#include "bench/services/load.h"

namespace {

struct Frame {
  size_t declared_length;
  std::string payload;
};

class Pipeline {
 public:
  // Queues the frame, and returns the oldest one once a backlog has built up.
  std::unique_ptr<Frame> Exchange(std::unique_ptr<Frame> frame) {
    std::lock_guard lock(mutex_);
    frames_.push_back(std::move(frame));
    if (frames_.size() < 8) return nullptr;
    auto oldest = std::move(frames_.front());
    frames_.pop_front();
    return oldest;
  }

 private:
  std::mutex mutex_;
  std::deque<std::unique_ptr<Frame>> frames_;
};

Pipeline pipeline;
size_t decoded_bytes;

unsigned Decode(const Frame& frame) {
  assert(frame.declared_length <= frame.payload.size());
  decoded_bytes += frame.declared_length;
  return checksum(frame.payload.data(), frame.declared_length);
}

void Accept(const request* packet, size_t declared_length) {
  auto frame = std::make_unique<Frame>();
  frame->declared_length = declared_length;
  frame->payload = packet->body;
  if (auto due = pipeline.Exchange(std::move(frame))) reply_number(packet, Decode(*due));
}

void OnFrame(const request* packet) { Accept(packet, packet->length); }
void OnLegacyFrame(const request* packet) { Accept(packet, packet->value % 20); }

}  // namespace

int main() { return serve(OnFrame, OnLegacyFrame, 500); }
