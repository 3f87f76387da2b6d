// Reads perf's records, whose fields depend on the event that they belong to.
#pragma once

#include <linux/perf_event.h>

#include <algorithm>
#include <cstring>
#include <map>
#include <span>
#include <string>
#include <vector>

#include "decoder/perf/recording.h"

namespace ptmon::decoder::perf {

using Bytes = std::span<const std::byte>;

// Reads one field after another. Past the end it gives zeros, and is_short() is then true.
class Fields {
 public:
  explicit Fields(Bytes bytes) : rest_(bytes) {}

  Bytes take(uint64_t size) {
    is_short_ |= size > rest_.size();
    const Bytes taken = rest_.first(std::min<uint64_t>(size, rest_.size()));
    rest_ = rest_.subspan(taken.size());
    return taken;
  }

  template <typename T = uint64_t>
  T next() {
    T value{};
    const Bytes bytes = take(sizeof value);
    if (!bytes.empty()) std::memcpy(&value, bytes.data(), bytes.size());
    return value;
  }

  std::string text() {
    const auto* start = reinterpret_cast<const char*>(rest_.data());
    return {start, std::find(start, start + rest_.size(), '\0')};
  }

  [[nodiscard]] Bytes rest() const { return rest_; }
  [[nodiscard]] bool is_short() const { return is_short_; }

 private:
  Bytes rest_;
  bool is_short_ = false;
};

// What follows every record but a sample.
struct Origin {
  uint64_t time = 0;
  uint32_t pid = 0;
  uint32_t tid = 0;
  uint32_t cpu = UINT32_MAX;
};

class Events {
 public:
  void add(Bytes attributes, Bytes ids);

  [[nodiscard]] bool empty() const { return all_.empty(); }
  [[nodiscard]] const perf_event_attr* of_type(uint64_t type) const;

  [[nodiscard]] std::optional<Sample> read_sample(Bytes body) const;
  [[nodiscard]] Origin read_origin(Bytes body) const;

 private:
  [[nodiscard]] const perf_event_attr& with_id(uint64_t id) const;

  std::vector<perf_event_attr> all_;
  std::map<uint64_t, size_t> by_id_;
};

}  // namespace ptmon::decoder::perf
