#include "decoder/dump/dump_reader.h"

#include <zstd.h>

#include <new>

#include "common/format/block.h"

namespace ptmon::decoder {

using format::Damage;

uint64_t DumpReader::expansion_limit(uint64_t file_size) {
  constexpr uint64_t kMiB = uint64_t{1} << 20;
  return std::min(256 * kMiB + 64 * file_size, 1024 * kMiB);
}

void DumpReader::FreeContext::operator()(ZSTD_DCtx_s* context) const { ZSTD_freeDCtx(context); }

DumpReader::DumpReader(const format::Magic& magic, format::Bytes file)
    : outer_(magic, file), allowance_(expansion_limit(file.size())) {}

Damage DumpReader::damage() const { return damage_ != Damage::kNone ? damage_ : outer_.damage(); }

bool DumpReader::charge(uint64_t bytes) {
  if (bytes > allowance_) damage_ = Damage::kTooLarge;
  allowance_ -= std::min(bytes, allowance_);
  return damage_ == Damage::kNone;
}

std::optional<format::Record> DumpReader::next() {
  while (damage() == Damage::kNone) {
    if (const auto record = next_in_block()) return record;
    if (damage_ != Damage::kNone) break;
    position_ = outer_.position();
    const auto record = outer_.next();
    if (record && record->type == format::RecordType::kBlock &&
        version() >= format::kBlockVersion) {
      take_block(*record);
    } else if (taken_ < contents_.size() && outer_.damage() == Damage::kNone) {
      damage_ = Damage::kMalformed;
    } else if (!record) {
      break;
    } else if (charge(std::max<uint64_t>(record->head_bytes.size() + record->body.size(),
                                         kLeastRecordCost))) {
      return record;
    }
  }
  return std::nullopt;
}

// Nothing if the contents are used up, or if the next block has to complete them.
std::optional<format::Record> DumpReader::next_in_block() {
  format::PackedHeader header{};
  const size_t begin = taken_ + sizeof header;
  if (begin > contents_.size()) return std::nullopt;
  std::memcpy(&header, &contents_[taken_], sizeof header);
  const size_t size = size_t{header.record.head_size} + header.record.body_size;
  if (size > contents_.size() - begin) return std::nullopt;

  const size_t distance = header.delta_distance;
  const bool is_framing = header.record.type == format::RecordType::kBlock ||
                          header.record.type == format::RecordType::kEnd;
  if (is_framing || (distance != 0 && (distance < sizeof(uint64_t) || distance > begin))) {
    damage_ = Damage::kMalformed;
    return std::nullopt;
  }
  // The record's own bytes were charged with its block.
  if (!charge(kLeastRecordCost - std::min<uint64_t>(size, kLeastRecordCost))) return std::nullopt;
  taken_ = begin + size;
  const auto contents = std::span(contents_).first(taken_);
  if (distance != 0) format::decode_delta(contents, begin, distance);
  return format::Record{header.record.type, contents.subspan(begin, header.record.head_size),
                        contents.subspan(begin + header.record.head_size)};
}

void DumpReader::take_block(const format::Record& block) {
  const auto head = block.head<format::Block>();
  if (has_skipped_ && head.continues_at != 0) return;
  has_skipped_ = false;
  // Only a record that began its block can be continued.
  const size_t pending = contents_.size() - taken_;
  if (head.continues_at != pending || (pending != 0 && taken_ != 0) || head.size == 0 ||
      head.size > format::kLargestBlock || block.body.size() > head.size) {
    damage_ = Damage::kMalformed;
    return;
  }
  if (!charge(head.size)) return;
  taken_ = 0;
  contents_.resize(pending + head.size);
  std::byte* into = &contents_[pending];
  if (block.body.size() == head.size) {
    std::memcpy(into, block.body.data(), head.size);
    return;
  }
  if (!decompressor_) decompressor_.reset(ZSTD_createDCtx());
  if (!decompressor_) throw std::bad_alloc();
  if (ZSTD_decompressDCtx(decompressor_.get(), into, head.size, block.body.data(),
                          block.body.size()) != head.size) {
    damage_ = Damage::kMalformed;
  }
}

bool DumpReader::skip_damage() {
  const Damage found = damage();
  if (found == Damage::kMalformed) {
    // The block's checksum held, so the next record begins where the block's header says.
    damage_ = Damage::kNone;
  } else if ((found != Damage::kCorrupt && found != Damage::kTruncated) || !outer_.find_block()) {
    return false;
  }
  contents_.clear();
  taken_ = 0;
  has_skipped_ = true;
  return true;
}

}  // namespace ptmon::decoder
