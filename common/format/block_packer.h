#pragma once

#include <array>

#include "common/format/block.h"
#include "common/format/record_writer.h"

struct ZSTD_CCtx_s;

namespace ptmon::format {

// Gathers the records of a RecordWriter into compressed blocks (block.h). It allocates nothing and
// makes no system call, so it is signal-safe. It is too large for a stack, and only the pages that
// a dump needs are touched.
class BlockPacker {
 public:
  static constexpr size_t kBlockBytes = 64UL * 1024;

  // Takes each finished block. Its bytes are valid during the call.
  using Emit = void (*)(void* context, const Block& head, Bytes body);

  // Begins a file, and forgets any earlier one.
  void start(Emit emit, void* context);
  void add(const RecordHeader& header, Bytes head, Bytes body);
  // Ends the block, unless it is empty.
  void flush();

 private:
  // A record in the block, from its head on.
  struct Extent {
    uint32_t begin;
    uint32_t end;
  };

  [[nodiscard]] PackedHeader header_of(const Extent& record) const;
  void append(Bytes bytes);
  void choose_delta(const Extent& record);
  Bytes compress(Bytes contents);

  Emit emit_ = nullptr;
  void* context_ = nullptr;
  ZSTD_CCtx_s* compressor_ = nullptr;  // without one, blocks are stored as they are
  size_t size_ = 0;
  uint32_t continues_at_ = 0;
  uint32_t appended_ = 0;  // bytes of the record that is being added
  size_t record_count_ = 0;
  std::array<Extent, 1024> records_{};
  std::array<std::byte, kBlockBytes> contents_{};
  std::array<std::byte, kBlockBytes> compressed_{};
  // zstd 1.5.4 needs 282 KB of this.
  alignas(64) std::array<std::byte, 384UL * 1024> zstd_workspace_{};
};

}  // namespace ptmon::format
