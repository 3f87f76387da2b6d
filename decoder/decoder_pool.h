#pragma once

#include <deque>
#include <span>

#include "common/progress.h"
#include "decoder/decoder.h"

namespace ptmon::decoder {

// Decodes dumps on all cores, into the Catalog of one Decoder. Each is decoded as if it were the
// only one, so the numbers in the Catalog do not depend on which core was faster.
class DecoderPool {
 public:
  enum class Depth { kOutline, kWhole };

  explicit DecoderPool(Decoder& owner) : owner_(owner) {}

  // One result for each file. A file that cannot be used leaves a warning instead. Keep the dumps
  // of one build together, since a worker closes the binaries of the one before.
  std::vector<std::optional<Timeline>> decode(std::span<const std::filesystem::path> files,
                                              Depth depth, Stage& stage,
                                              std::vector<std::string>& warnings);

 private:
  Decoder& owner_;
  std::deque<Decoder> workers_;
};

}  // namespace ptmon::decoder
