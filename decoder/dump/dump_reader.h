#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "common/format/record_reader.h"

struct ZSTD_DCtx_s;

namespace ptmon::decoder {

// Walks the records of a file of any version, and expands compressed blocks one at a time.
//
// A small file could expand to any size, and each record costs its user some memory however short
// it is. So the reader stops with Damage::kTooLarge when the records, counted as at least
// kLeastRecordCost bytes each, add up to more than expansion_limit() of the file's size.
class DumpReader {
 public:
  static constexpr uint64_t kLeastRecordCost = 256;
  static uint64_t expansion_limit(uint64_t file_size);

  DumpReader(const format::Magic& magic, format::Bytes file);

  // Nothing at the end record, or at damage. A record's bytes are valid until the next call.
  std::optional<format::Record> next();

  // Goes on at the first intact block after the damage. Returns false if there is none.
  bool skip_damage();

  [[nodiscard]] format::Damage damage() const;
  // Of the record or the block that was read last, or that is damaged.
  [[nodiscard]] size_t position() const { return position_; }
  [[nodiscard]] uint32_t version() const { return outer_.version(); }

 private:
  struct FreeContext {
    void operator()(ZSTD_DCtx_s* context) const;
  };

  std::optional<format::Record> next_in_block();
  void take_block(const format::Record& block);
  bool charge(uint64_t bytes);

  format::RecordReader outer_;
  uint64_t allowance_;
  size_t position_ = 0;
  format::Damage damage_ = format::Damage::kNone;
  bool has_skipped_ = false;  // so the next blocks may continue a record whose start is lost
  std::unique_ptr<ZSTD_DCtx_s, FreeContext> decompressor_;
  std::vector<std::byte> contents_;  // of one block, or of those of one large record
  size_t taken_ = 0;                 // bytes of the contents
};

}  // namespace ptmon::decoder
