// A tsl::robin_map of metric labels was meant to be filled at start-up, and has no lock anywhere.
// Tracing a request adds a label and removes it again, which moves the other labels about.
// kind: race
#include <tsl/robin_map.h>

#include <array>
#include <mutex>
#include <string>
#include <vector>

#include "bench/services/load.h"

namespace {

class Series {
 public:
  unsigned long Add(unsigned long amount) {
    std::lock_guard lock(mutex_);
    return total_ += amount;
  }

 private:
  std::mutex mutex_;
  unsigned long total_ = 0;
};

constexpr unsigned kEndpoints = 50;
std::array<Series, kEndpoints + 1> series;
std::vector<std::string> endpoints;
tsl::robin_map<std::string, Series*> labels;

void Record(const std::string& label, const request* sample) {
  reply_number(sample, labels.at(label)->Add(sample->length));
}

void OnSample(const request* sample) { Record(endpoints[sample->key % kEndpoints], sample); }

void OnTracedSample(const request* sample) {
  std::string label = "trace/" + std::to_string(sample->value);
  labels.emplace(label, &series.back());  // @a
  Record(label, sample);
  labels.erase(label);  // @a
}

}  // namespace

int main() {
  for (unsigned i = 0; i < kEndpoints; i++) {
    endpoints.push_back("/api/v1/" + std::to_string(i));
    labels.emplace(endpoints.back(), &series[i]);
  }
  return serve(OnSample, OnTracedSample, 50);
}
