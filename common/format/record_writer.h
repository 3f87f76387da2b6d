#pragma once

#include <cstddef>
#include <span>
#include <string_view>

#include "common/format/container.h"

namespace ptmon::format {

using Bytes = std::span<const std::byte>;

inline Bytes bytes_of(std::string_view text) { return std::as_bytes(std::span(text)); }

// Frames records into a sink. It allocates nothing, so it is signal-safe if the sink is. Heads and
// bodies must not change during a call: copy shared memory first.
class RecordWriter {
 public:
  using Sink = void (*)(void* context, Bytes bytes);

  RecordWriter(const Magic& magic, Sink sink, void* context);

  // Appends to a std::string or a like container.
  template <typename Container>
  RecordWriter(const Magic& magic, Container& out)
      : RecordWriter(
            magic,
            [](void* context, Bytes bytes) {
              static_cast<Container*>(context)->append(reinterpret_cast<const char*>(bytes.data()),
                                                       bytes.size());
            },
            &out) {}

  template <typename Head>
  void write(const Head& head, Bytes body = {}) {
    write_raw(Head::kType, std::as_bytes(std::span(&head, 1)), body);
  }
  void write_raw(RecordType type, Bytes head, Bytes body);

  // Without this a reader takes the file for truncated.
  void finish() { write_raw(RecordType::kEnd, {}, {}); }

 private:
  Sink sink_;
  void* context_;
};

}  // namespace ptmon::format
