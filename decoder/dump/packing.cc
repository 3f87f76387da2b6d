#include "decoder/dump/packing.h"

#include <bzlib.h>
#include <fmt/core.h>
#include <lzma.h>
#include <zstd.h>
#define ZLIB_CONST
#include <zlib.h>

#include <algorithm>
#include <array>
#include <memory>
#include <vector>

#include "common/error.h"

namespace ptmon::decoder {
namespace {

using namespace std::string_view_literals;
using Codec = Packing::Codec;

// A tar archive comes first, since it begins with a file name, which could look like any magic.
constexpr std::array<Packing, 13> kPackings{{
    {"a tar archive", "tar -xf", Codec::kNone, 257, "ustar"},
    {"gzip data", "gunzip", Codec::kGzip, 0, "\x1f\x8b"},
    {"xz data", "unxz", Codec::kXz, 0, "\3757zXZ\0"sv},
    {"zstd data", "unzstd", Codec::kZstd, 0, "\x28\xb5\x2f\xfd"},
    {"zstd data", "unzstd", Codec::kZstd, 0, "\x50\x2a\x4d\x18"},  // pzstd's skippable frame
    {"bzip2 data", "bunzip2", Codec::kBzip2, 0, "BZh"},
    {"a zip archive", "unzip", Codec::kNone, 0, "PK\3\4"},
    {"a 7-Zip archive", "7z x", Codec::kNone, 0, "7z\xbc\xaf\x27\x1c"},
    {"a RAR archive", "unrar x", Codec::kNone, 0, "Rar!\x1a\x07"},
    {"LZ4 data", "unlz4", Codec::kNone, 0, "\x04\x22\x4d\x18"},
    {"lzip data", "lzip -d", Codec::kNone, 0, "LZIP"},
    {"LZMA data", "unlzma", Codec::kNone, 0, "\x5d\0\0"sv},
    {"data from compress", "uncompress", Codec::kNone, 0, "\x1f\x9d"},
}};

// `xz -9` needs 65 MiB, and `zstd --ultra -22` 128 MiB.
constexpr int kLargestWindowLog = 28;
constexpr size_t kChunkBytes = size_t{1} << 16;

// Decodes one stream. A file may hold several, as pigz, pbzip2 and `cat` make them.
class Stream {
 public:
  enum class State { kOpen, kEnded, kDamaged };
  struct Step {
    State state;
    size_t input_left;
    size_t output_left;
  };

  Stream() = default;
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;
  virtual ~Stream() = default;

  // Neither is longer than kChunkBytes.
  virtual Step step(std::span<const uint8_t> input, std::span<uint8_t> output) = 0;

 protected:
  static State state_of(bool has_ended, bool is_sound) {
    if (has_ended) return State::kEnded;
    return is_sound ? State::kOpen : State::kDamaged;
  }
};

class GzipStream : public Stream {
 public:
  GzipStream() {
    constexpr int kWithGzipHeader = 16;
    if (inflateInit2(&stream_, MAX_WBITS + kWithGzipHeader) != Z_OK) throw std::bad_alloc();
  }
  ~GzipStream() override { inflateEnd(&stream_); }

  Step step(std::span<const uint8_t> input, std::span<uint8_t> output) override {
    stream_.next_in = input.data();
    stream_.avail_in = static_cast<unsigned>(input.size());
    stream_.next_out = output.data();
    stream_.avail_out = static_cast<unsigned>(output.size());
    const int result = inflate(&stream_, Z_NO_FLUSH);
    return {state_of(result == Z_STREAM_END, result == Z_OK || result == Z_BUF_ERROR),
            stream_.avail_in, stream_.avail_out};
  }

 private:
  z_stream stream_{};
};

class XzStream : public Stream {
 public:
  XzStream() {
    if (lzma_stream_decoder(&stream_, uint64_t{1} << kLargestWindowLog, 0) != LZMA_OK)
      throw std::bad_alloc();
  }
  ~XzStream() override { lzma_end(&stream_); }

  Step step(std::span<const uint8_t> input, std::span<uint8_t> output) override {
    stream_.next_in = input.data();
    stream_.avail_in = input.size();
    stream_.next_out = output.data();
    stream_.avail_out = output.size();
    const lzma_ret result = lzma_code(&stream_, LZMA_RUN);
    return {state_of(result == LZMA_STREAM_END, result == LZMA_OK || result == LZMA_BUF_ERROR),
            stream_.avail_in, stream_.avail_out};
  }

 private:
  lzma_stream stream_{};
};

class ZstdStream : public Stream {
 public:
  ZstdStream() {
    if (context_ == nullptr) throw std::bad_alloc();
    ZSTD_DCtx_setParameter(context_, ZSTD_d_windowLogMax, kLargestWindowLog);
  }
  ~ZstdStream() override { ZSTD_freeDCtx(context_); }

  Step step(std::span<const uint8_t> input, std::span<uint8_t> output) override {
    ZSTD_inBuffer from{input.data(), input.size(), 0};
    ZSTD_outBuffer to{output.data(), output.size(), 0};
    const size_t result = ZSTD_decompressStream(context_, &to, &from);
    return {state_of(result == 0, ZSTD_isError(result) == 0), from.size - from.pos,
            to.size - to.pos};
  }

 private:
  ZSTD_DCtx* context_ = ZSTD_createDCtx();
};

class Bzip2Stream : public Stream {
 public:
  Bzip2Stream() {
    if (BZ2_bzDecompressInit(&stream_, 0, 0) != BZ_OK) throw std::bad_alloc();
  }
  ~Bzip2Stream() override { BZ2_bzDecompressEnd(&stream_); }

  Step step(std::span<const uint8_t> input, std::span<uint8_t> output) override {
    // The library only reads its input, though it does not declare so.
    stream_.next_in = const_cast<char*>(reinterpret_cast<const char*>(input.data()));
    stream_.avail_in = static_cast<unsigned>(input.size());
    stream_.next_out = reinterpret_cast<char*>(output.data());
    stream_.avail_out = static_cast<unsigned>(output.size());
    const int result = BZ2_bzDecompress(&stream_);
    return {state_of(result == BZ_STREAM_END, result == BZ_OK), stream_.avail_in,
            stream_.avail_out};
  }

 private:
  bz_stream stream_{};
};

std::unique_ptr<Stream> open_stream(Codec codec) {
  switch (codec) {
    case Codec::kGzip: return std::make_unique<GzipStream>();
    case Codec::kXz: return std::make_unique<XzStream>();
    case Codec::kZstd: return std::make_unique<ZstdStream>();
    default: return std::make_unique<Bzip2Stream>();
  }
}

}  // namespace

const Packing* packing_of(format::Bytes file) {
  const std::string_view text(reinterpret_cast<const char*>(file.data()), file.size());
  const auto* found = std::ranges::find_if(kPackings, [&](const Packing& packing) {
    return text.substr(std::min(packing.magic_offset, text.size())).starts_with(packing.magic);
  });
  return found != kPackings.end() ? found : nullptr;
}

std::string decompress(const std::string& name, const Packing& packing, format::Bytes file,
                       const std::function<bool(format::Bytes)>& wants_more) {
  std::span input(reinterpret_cast<const uint8_t*>(file.data()), file.size());
  std::string output;
  std::vector<uint8_t> chunk(kChunkBytes);
  for (std::unique_ptr<Stream> stream = open_stream(packing.codec);;) {
    const auto offered = input.first(std::min(input.size(), kChunkBytes));
    const Stream::Step step = stream->step(offered, chunk);
    input = input.subspan(offered.size() - step.input_left);
    const size_t produced = chunk.size() - step.output_left;
    if (step.state == Stream::State::kDamaged) {
      throw Error(fmt::format("{}: corrupt: it is {} that does not decompress. Copy it again", name,
                              packing.description));
    }
    output.append(reinterpret_cast<const char*>(chunk.data()), produced);
    if (produced > 0 && !wants_more(format::bytes_of(output))) return output;
    if (step.state == Stream::State::kEnded) {
      // Tapes and block devices pad a file with zeros.
      while (!input.empty() && input[0] == 0) input = input.subspan(1);
      if (input.empty()) return output;
      stream = open_stream(packing.codec);
    } else if (produced == 0 && step.input_left == offered.size()) {
      throw Error(fmt::format("{}: truncated: it is {} that ends after {} bytes. Copy it again",
                              name, packing.description, file.size()));
    }
  }
}

}  // namespace ptmon::decoder
