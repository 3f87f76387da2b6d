#pragma once

#include <algorithm>
#include <cstring>
#include <optional>
#include <string_view>

#include "common/format/container.h"
#include "common/format/record_writer.h"

namespace ptmon::format {

struct Record {
  RecordType type;
  Bytes head_bytes;
  Bytes body;

  template <typename Head>
  [[nodiscard]] Head head() const {
    Head value;
    std::memset(static_cast<void*>(&value), 0, sizeof value);
    std::memcpy(static_cast<void*>(&value), head_bytes.data(),
                std::min(head_bytes.size(), sizeof value));
    return value;
  }
  [[nodiscard]] std::string_view text() const {
    return {reinterpret_cast<const char*>(body.data()), body.size()};
  }
};

enum class Damage {
  kNone,
  kForeign,
  kNewerFormat,
  kTruncated,
  kCorrupt,
  // Only a reader that expands blocks finds these two.
  kMalformed,
  kTooLarge,
};

// Walks the records of a file in memory, checking each. It neither allocates nor throws, since the
// library reads plans with it. It returns a compressed block as it is.
class RecordReader {
 public:
  RecordReader(const Magic& magic, Bytes file);

  // Nothing at the end record, or at damage.
  std::optional<Record> next();

  // After a damaged record, moves on to the next block whose checksum holds, if there is one.
  bool find_block();

  [[nodiscard]] Damage damage() const { return damage_; }
  [[nodiscard]] size_t position() const { return position_; }
  [[nodiscard]] uint32_t version() const { return version_; }

 private:
  Bytes file_;
  size_t position_ = 0;
  uint32_t version_ = 0;
  Damage damage_ = Damage::kNone;
  bool ended_ = false;
  unsigned false_blocks_ = 0;
};

}  // namespace ptmon::format
