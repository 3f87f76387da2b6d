// Each backend sums its latencies over a window, under its lock. The report divides by the number
// of samples, which is rightly zero when a window has just begun. It fails with one thread too.
// kind: none
#include <memory>
#include <mutex>
#include <vector>

#include "bench/services/load.h"

namespace {

class Backend {
 public:
  void Record(unsigned long latency) {
    std::lock_guard lock(mutex_);
    total_ += latency;
    if (++samples_ == kWindow) StartWindow();
  }

  unsigned long MeanLatency() const {
    std::lock_guard lock(mutex_);
    return total_ / samples_;
  }

 private:
  static constexpr unsigned long kWindow = 50;

  void StartWindow() {
    total_ = 0;
    samples_ = 0;
  }

  mutable std::mutex mutex_;
  unsigned long total_ = 0, samples_ = 0;
};

std::vector<std::unique_ptr<Backend>> backends;
unsigned long proxied;

void OnProxy(const request* call) {
  reply(call, call->body, call->length);
  backends[call->key % backends.size()]->Record(call->value % 500);
  proxied++;
}

void OnReport(const request* call) {
  reply_number(call, proxied);
  reply_number(call, backends[call->key % backends.size()]->MeanLatency());
}

}  // namespace

int main() {
  for (int i = 0; i < 20; i++) backends.push_back(std::make_unique<Backend>());
  return serve(OnProxy, OnReport, 1000);
}
