#include "common/format/record_writer.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "common/format/block_packer.h"

namespace ptmon::format {
namespace {

template <typename T>
Bytes bytes_of_object(const T& object) {
  return std::as_bytes(std::span(&object, 1));
}

RecordHeader header_for(RecordType type, Bytes head, Bytes body) {
  return {type, static_cast<uint16_t>(head.size()), static_cast<uint32_t>(body.size())};
}

}  // namespace

RecordWriter::RecordWriter(const Magic& magic, Sink sink, void* context, BlockPacker* packer)
    : sink_(sink), context_(context), packer_(packer) {
  emit(bytes_of_object(FileHeader{magic, packer != nullptr ? kBlockVersion : kPlainVersion}));
  if (packer == nullptr) return;
  packer->start(
      [](void* self, const Block& head, Bytes body) {
        static_cast<RecordWriter*>(self)->frame(Block::kType, bytes_of_object(head), body);
      },
      this);
}

void RecordWriter::write_raw(RecordType type, Bytes head, Bytes body) {
  if (packer_ == nullptr) return frame(type, head, body);
  packer_->add(header_for(type, head, body), head, body);
}

void RecordWriter::end_block() {
  if (packer_ != nullptr) packer_->flush();
}

void RecordWriter::finish() {
  end_block();
  frame(RecordType::kEnd, {}, {});
}

void RecordWriter::frame(RecordType type, Bytes head, Bytes body) {
  const RecordHeader header = header_for(type, head, body);
  XXH64_state_t hash;
  XXH64_reset(&hash, 0);
  for (const Bytes part : {bytes_of_object(header), head, body}) {
    if (part.empty()) continue;
    XXH64_update(&hash, part.data(), part.size());
    emit(part);
  }
  emit(bytes_of_object<Checksum>(XXH64_digest(&hash)));
}

void RecordWriter::emit(Bytes bytes) {
  size_ += bytes.size();
  sink_(context_, bytes);
}

}  // namespace ptmon::format
