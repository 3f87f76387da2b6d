#include "common/format/record_writer.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

namespace ptmon::format {

RecordWriter::RecordWriter(const Magic& magic, Sink sink, void* context)
    : sink_(sink), context_(context) {
  const FileHeader header{magic, kVersion};
  sink_(context_, std::as_bytes(std::span(&header, 1)));
}

void RecordWriter::write_raw(RecordType type, Bytes head, Bytes body) {
  const RecordHeader header{type, static_cast<uint16_t>(head.size()),
                            static_cast<uint32_t>(body.size())};
  XXH64_state_t hash;
  XXH64_reset(&hash, 0);
  for (const Bytes part : {Bytes(std::as_bytes(std::span(&header, 1))), head, body}) {
    if (part.empty()) continue;
    XXH64_update(&hash, part.data(), part.size());
    sink_(context_, part);
  }
  const Checksum checksum = XXH64_digest(&hash);
  sink_(context_, std::as_bytes(std::span(&checksum, 1)));
}

}  // namespace ptmon::format
