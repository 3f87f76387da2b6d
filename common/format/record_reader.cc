#include "common/format/record_reader.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "common/format/block.h"

namespace ptmon::format {

RecordReader::RecordReader(const Magic& magic, Bytes file) : file_(file) {
  const size_t comparable = std::min(file.size(), magic.size());
  if (comparable > 0 && std::memcmp(file.data(), magic.data(), comparable) != 0) {
    damage_ = Damage::kForeign;
    return;
  }
  if (file.size() < sizeof(FileHeader)) {
    damage_ = Damage::kTruncated;
    return;
  }
  FileHeader header;
  std::memcpy(&header, file.data(), sizeof header);
  version_ = header.version;
  position_ = sizeof header;
  if (version_ > newest_version(magic)) damage_ = Damage::kNewerFormat;
  if (version_ == 0) damage_ = Damage::kCorrupt;
}

std::optional<Record> RecordReader::next() {
  if (ended_ || damage_ != Damage::kNone) return std::nullopt;
  const Bytes rest = file_.subspan(position_);
  RecordHeader header{};
  if (rest.size() >= sizeof header) std::memcpy(&header, rest.data(), sizeof header);
  const size_t covered = sizeof header + header.head_size + header.body_size;
  if (rest.size() < covered + sizeof(Checksum)) {
    damage_ = Damage::kTruncated;
    return std::nullopt;
  }
  Checksum stored = 0;
  std::memcpy(&stored, &rest[covered], sizeof stored);
  if (stored != XXH64(rest.data(), covered, 0)) {
    damage_ = Damage::kCorrupt;
    return std::nullopt;
  }
  position_ += covered + sizeof stored;
  ended_ = header.type == RecordType::kEnd;
  if (ended_) return std::nullopt;
  return Record{header.type, rest.subspan(sizeof header, header.head_size),
                rest.subspan(sizeof header + header.head_size, header.body_size)};
}

bool RecordReader::find_block() {
  // Each costs a checksum, so a file that is full of them would take quadratic time.
  constexpr unsigned kMostFalseBlocks = 1000;
  if (version_ < kBlockVersion) return false;
  for (size_t offset = position_ + 1;
       offset + sizeof(RecordHeader) < file_.size() && false_blocks_ < kMostFalseBlocks; ++offset) {
    RecordHeader header{};
    std::memcpy(&header, &file_[offset], sizeof header);
    if (header.type != RecordType::kBlock || header.head_size != sizeof(Block) ||
        header.body_size > kLargestBlock) {
      continue;
    }
    RecordReader trial = *this;
    trial.position_ = offset;
    trial.damage_ = Damage::kNone;
    if (trial.next()) {
      position_ = offset;
      damage_ = Damage::kNone;
      return true;
    }
    ++false_blocks_;
  }
  return false;
}

}  // namespace ptmon::format
