// The code that a thread had at a given time, as libipt wants it. libipt's images and caches must
// not be shared, so each decoding thread has its own.
#pragma once

#include <intel-pt.h>

#include <map>
#include <memory>

#include "decoder/pt/trace.h"

namespace ptmon::decoder::pt {

class CodeImages {
 public:
  // Which thread runs on a stream and which code it has, up to the time `until`.
  struct Context {
    uint32_t tid = 0;
    pt_image* image = nullptr;  // valid until the next call
    uint64_t until = 0;
    size_t switches_before = 0;  // on a CPU, the number of switches so far
  };

  explicit CodeImages(const Trace& trace) : trace_(trace) {}

  Context at(const Stream& stream, uint64_t time);

 private:
  using Image = std::unique_ptr<pt_image, decltype(&pt_image_free)>;

  Image build(const Program* program, size_t mapped);

  const Trace& trace_;
  std::unique_ptr<pt_image_section_cache, decltype(&pt_iscache_free)> sections_{
      pt_iscache_alloc(nullptr), pt_iscache_free};
  std::map<std::pair<const Program*, size_t>, Image> images_;
};

}  // namespace ptmon::decoder::pt
