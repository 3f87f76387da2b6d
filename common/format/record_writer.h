#pragma once

#include <cstddef>
#include <span>
#include <string_view>

#include "common/format/container.h"

namespace ptmon::format {

using Bytes = std::span<const std::byte>;

inline Bytes bytes_of(std::string_view text) { return std::as_bytes(std::span(text)); }

class BlockPacker;

// Frames records into a sink. It allocates nothing, so it is signal-safe if the sink is. Heads and
// bodies must not change during a call: copy shared memory first.
class RecordWriter {
 public:
  using Sink = void (*)(void* context, Bytes bytes);

  // With a packer, which only a dump may have, the records are compressed.
  RecordWriter(const Magic& magic, Sink sink, void* context, BlockPacker* packer = nullptr);
  RecordWriter(const RecordWriter&) = delete;
  RecordWriter& operator=(const RecordWriter&) = delete;

  // Appends to a std::string or a like container.
  template <typename Container>
  RecordWriter(const Magic& magic, Container& out, BlockPacker* packer = nullptr)
      : RecordWriter(
            magic,
            [](void* context, Bytes bytes) {
              static_cast<Container*>(context)->append(reinterpret_cast<const char*>(bytes.data()),
                                                       bytes.size());
            },
            &out, packer) {}

  template <typename Head>
  void write(const Head& head, Bytes body = {}) {
    write_raw(Head::kType, std::as_bytes(std::span(&head, 1)), body);
  }
  void write_raw(RecordType type, Bytes head, Bytes body);

  // Ends the compressed block, so that damage further on spares the records written so far.
  void end_block();

  // Without this a reader takes the file for truncated.
  void finish();

  // How many bytes the sink has been given. That leaves out a block that has not ended.
  [[nodiscard]] uint64_t size() const { return size_; }

 private:
  void frame(RecordType type, Bytes head, Bytes body);
  void emit(Bytes bytes);

  Sink sink_;
  void* context_;
  BlockPacker* packer_;
  uint64_t size_ = 0;
};

}  // namespace ptmon::format
