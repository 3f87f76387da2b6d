// Files that were compressed or archived on their way here. They are told by their first bytes,
// never by their names.
#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "common/format/record_writer.h"

namespace ptmon::decoder {

struct Packing {
  enum class Codec { kNone, kGzip, kXz, kZstd, kBzip2 };

  std::string_view description;  // such as "a tar archive"
  std::string_view command;      // the one that unpacks it
  Codec codec;                   // kNone if only that command can
  size_t magic_offset;
  std::string_view magic;
};

// So much of a file's start tells its packing.
inline constexpr size_t kPackingHeaderBytes = 512;

// Null if the file is not packed in a known way.
const Packing* packing_of(format::Bytes file);

// Decompresses a file whose packing has a codec. `wants_more` sees all the output so far, each time
// that it has grown, and may end the work early. Throws Error, with `name`, if the file is damaged.
std::string decompress(const std::string& name, const Packing& packing, format::Bytes file,
                       const std::function<bool(format::Bytes)>& wants_more);

}  // namespace ptmon::decoder
