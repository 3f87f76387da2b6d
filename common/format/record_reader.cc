#include "common/format/record_reader.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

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
  if (version_ > kVersion) damage_ = Damage::kNewerFormat;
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

}  // namespace ptmon::format
