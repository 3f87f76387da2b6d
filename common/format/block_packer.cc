#include "common/format/block_packer.h"

#define ZSTD_STATIC_LINKING_ONLY
#include <zstd.h>

#include <algorithm>
#include <cstring>

// zstd calls these hooks if any module of the process defines them, and a host may. With private
// definitions it never leaves the library. A result of 0 turns its tracing off.
extern "C" {
unsigned long long begin_zstd_trace(const void* context) __asm__("ZSTD_trace_compress_begin");
void end_zstd_trace(unsigned long long id, const void* trace) __asm__("ZSTD_trace_compress_end");

unsigned long long begin_zstd_trace(const void*) { return 0; }
void end_zstd_trace(unsigned long long, const void*) {}
}

namespace ptmon::format {
namespace {

// A larger table takes more memory, and gains less than 1% on blocks this small.
constexpr int kHashLog = 12;
// A thread has fewer records than this, so the search reaches those of the thread before it.
constexpr size_t kMostRecordsBack = 16;

bool have_same_shape(const RecordHeader& a, const RecordHeader& b) {
  return a.type == b.type && a.head_size == b.head_size && a.body_size == b.body_size;
}

}  // namespace

void BlockPacker::start(Emit emit, void* context) {
  emit_ = emit;
  context_ = context;
  size_ = record_count_ = continues_at_ = 0;
  compressor_ = ZSTD_initStaticCCtx(zstd_workspace_.data(), zstd_workspace_.size());
  if (compressor_ == nullptr) return;
  ZSTD_CCtx_setParameter(compressor_, ZSTD_c_compressionLevel, 1);
  ZSTD_CCtx_setParameter(compressor_, ZSTD_c_hashLog, kHashLog);
}

void BlockPacker::add(const RecordHeader& header, Bytes head, Bytes body) {
  const PackedHeader packed{header, 0};
  const size_t size = sizeof packed + head.size() + body.size();
  if (size > contents_.size() - size_ || record_count_ == records_.size()) flush();
  const size_t begin = size_ + sizeof packed;
  appended_ = 0;
  append(std::as_bytes(std::span(&packed, 1)));
  append(head);
  append(body);
  // The last piece of a large record shares its block with no other record.
  if (size > contents_.size()) return flush();
  const Extent record{static_cast<uint32_t>(begin), static_cast<uint32_t>(size_)};
  choose_delta(record);
  records_[record_count_++] = record;
}

void BlockPacker::append(Bytes bytes) {
  while (!bytes.empty()) {
    if (size_ == contents_.size()) {
      flush();
      continues_at_ = appended_;
    }
    const size_t size = std::min(bytes.size(), contents_.size() - size_);
    std::memcpy(&contents_[size_], bytes.data(), size);
    size_ += size;
    appended_ += static_cast<uint32_t>(size);
    bytes = bytes.subspan(size);
  }
}

PackedHeader BlockPacker::header_of(const Extent& record) const {
  PackedHeader header;
  std::memcpy(&header, &contents_[record.begin - sizeof header], sizeof header);
  return header;
}

// The base is the latest record of the same type and size. Two unrelated pages of memory compress
// better as they are, so a delta must at least halve the significant bytes.
void BlockPacker::choose_delta(const Extent& record) {
  PackedHeader header = header_of(record);
  const Bytes contents = std::span(contents_).first(record.end);
  for (size_t back = 1; back <= std::min(record_count_, kMostRecordsBack); ++back) {
    const Extent& base = records_[record_count_ - back];
    if (!have_same_shape(header_of(base).record, header.record)) continue;
    header.delta_distance = record.begin - base.begin;
    if (2 * delta_cost(contents, record.begin, header.delta_distance) <
        delta_cost(contents, record.begin, 0)) {
      std::memcpy(&contents_[record.begin - sizeof header], &header, sizeof header);
    }
    return;
  }
}

Bytes BlockPacker::compress(Bytes contents) {
  if (compressor_ == nullptr) return contents;
  // This fails if the frame would not be shorter.
  const size_t size = ZSTD_compress2(compressor_, compressed_.data(), contents.size() - 1,
                                     contents.data(), contents.size());
  return ZSTD_isError(size) != 0 ? contents : std::span(compressed_).first(size);
}

void BlockPacker::flush() {
  if (size_ == 0) return;
  while (record_count_ > 0) {
    const Extent& record = records_[--record_count_];
    if (const uint32_t distance = header_of(record).delta_distance; distance != 0)
      encode_delta(std::span(contents_).first(record.end), record.begin, distance);
  }
  emit_(context_, {static_cast<uint32_t>(size_), continues_at_},
        compress(std::span(contents_).first(size_)));
  size_ = continues_at_ = 0;
}

}  // namespace ptmon::format
