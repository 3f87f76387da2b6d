// The compressed blocks of a dump of version 2. docs/formats.md is the reference.
//
// A block is an ordinary record whose body is one zstd frame. Blocks are compressed independently,
// so damage to one leaves the others readable. A frame expands to
//
//   contents := (PackedHeader head body)*
//
// or to one piece of a record that is too large for a block. These inner records need no checksums,
// since the block has one.
//
// Idle threads have nearly the same registers and stacks, except that each pointer into a thread's
// stack differs by the same amount. A compressor finds few repeats in that, so a record may be
// delta-encoded: each of its words is stored less the word at a fixed distance before it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

#include "common/format/container.h"

namespace ptmon::format {

// A reader refuses a block that expands to more.
inline constexpr size_t kLargestBlock = size_t{1} << 20;

// Body: a zstd frame that is shorter than the contents, or else the contents themselves.
struct Block {
  static constexpr RecordType kType = RecordType::kBlock;
  uint32_t size = 0;  // of the contents
  // 0 if the contents begin with a record. Otherwise they continue the last record of the block
  // before, of which so many bytes have come, with its header.
  uint32_t continues_at = 0;
};
static_assert(sizeof(Block) == 8);

struct PackedHeader {
  RecordHeader record;
  // 0 unless the head and the body are delta-encoded. It is at least 8, and stays within the block.
  uint32_t delta_distance;
};
static_assert(sizeof(PackedHeader) == 12);

// Both change the whole 8-byte words of `contents` from `begin` on. `distance` is from 8 to
// `begin`. Encode the records of a block from the last to the first, and decode them from the
// first.
void encode_delta(std::span<std::byte> contents, size_t begin, size_t distance);
void decode_delta(std::span<std::byte> contents, size_t begin, size_t distance);

// About how many significant bytes encode_delta would leave. With a distance of 0, how many there
// are now. It looks at no more than the first 64 words.
size_t delta_cost(std::span<const std::byte> contents, size_t begin, size_t distance);

}  // namespace ptmon::format
