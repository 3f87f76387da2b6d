#include "common/format/block.h"

#include <algorithm>
#include <bit>
#include <cstring>

namespace ptmon::format {
namespace {

constexpr size_t kWord = sizeof(uint64_t);

uint64_t load_word(std::span<const std::byte> contents, size_t offset) {
  uint64_t word = 0;
  std::memcpy(&word, &contents[offset], kWord);
  return word;
}

void store_word(std::span<std::byte> contents, size_t offset, uint64_t word) {
  std::memcpy(&contents[offset], &word, kWord);
}

}  // namespace

void encode_delta(std::span<std::byte> contents, size_t begin, size_t distance) {
  for (size_t index = (contents.size() - begin) / kWord; index-- > 0;) {
    const size_t offset = begin + index * kWord;
    store_word(contents, offset,
               load_word(contents, offset) - load_word(contents, offset - distance));
  }
}

void decode_delta(std::span<std::byte> contents, size_t begin, size_t distance) {
  for (size_t offset = begin; offset + kWord <= contents.size(); offset += kWord) {
    store_word(contents, offset,
               load_word(contents, offset) + load_word(contents, offset - distance));
  }
}

size_t delta_cost(std::span<const std::byte> contents, size_t begin, size_t distance) {
  const size_t end = std::min(contents.size(), begin + 64 * kWord);
  size_t bits = 0;
  for (size_t offset = begin; offset + kWord <= end; offset += kWord) {
    const uint64_t word =
        load_word(contents, offset) - (distance != 0 ? load_word(contents, offset - distance) : 0);
    bits += static_cast<size_t>(std::bit_width(std::min(word, -word)));
  }
  return bits / 8;
}

}  // namespace ptmon::format
