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

// How far one call of a decompressor has got.
struct StreamStatus {
  bool has_ended;
  bool is_sound;
  size_t input_left;
  size_t output_left;
};
using Input = std::span<const uint8_t>;
using Output = std::span<uint8_t>;

// Decompresses one stream, up to kChunkBytes at a time. A file may hold several streams, as pigz,
// pbzip2 and `cat` make them.
using Decompressor = std::function<StreamStatus(Input, Output)>;

// zlib, liblzma and libbz2 have the same interface, apart from its types. `code` returns `ended` at
// the end of the stream, and `ok` or `starved` before that.
template <typename State, typename Code, typename Result>
Decompressor like_zlib(std::shared_ptr<State> state, Code code, Result ended, Result ok,
                       Result starved) {
  return [=](Input input, Output output) {
    // libbz2 only reads its input, though it does not declare so.
    state->next_in = reinterpret_cast<decltype(State::next_in)>(const_cast<uint8_t*>(input.data()));
    state->avail_in = static_cast<unsigned>(input.size());
    state->next_out = reinterpret_cast<decltype(State::next_out)>(output.data());
    state->avail_out = static_cast<unsigned>(output.size());
    const Result result = code(state.get());
    return StreamStatus{result == ended, result == ended || result == ok || result == starved,
                        state->avail_in, state->avail_out};
  };
}

template <typename State, typename Result>
std::shared_ptr<State> new_state(Result (*end)(State*)) {
  return {new State{}, [end](State* state) { end(std::unique_ptr<State>(state).get()); }};
}

Decompressor open_stream(Codec codec) {
  if (codec == Codec::kGzip) {
    constexpr int kWithGzipHeader = 16;
    const auto state = new_state(inflateEnd);
    if (inflateInit2(state.get(), MAX_WBITS + kWithGzipHeader) != Z_OK) throw std::bad_alloc();
    const auto code = [](z_stream* stream) { return inflate(stream, Z_NO_FLUSH); };
    return like_zlib(state, code, Z_STREAM_END, Z_OK, Z_BUF_ERROR);
  }
  if (codec == Codec::kXz) {
    const auto state = new_state(lzma_end);
    if (lzma_stream_decoder(state.get(), uint64_t{1} << kLargestWindowLog, 0) != LZMA_OK)
      throw std::bad_alloc();
    const auto code = [](lzma_stream* stream) { return lzma_code(stream, LZMA_RUN); };
    return like_zlib(state, code, LZMA_STREAM_END, LZMA_OK, LZMA_BUF_ERROR);
  }
  if (codec == Codec::kBzip2) {
    const auto state = new_state(BZ2_bzDecompressEnd);
    if (BZ2_bzDecompressInit(state.get(), 0, 0) != BZ_OK) throw std::bad_alloc();
    return like_zlib(state, BZ2_bzDecompress, BZ_STREAM_END, BZ_OK, BZ_OK);
  }
  const std::shared_ptr<ZSTD_DCtx> context(ZSTD_createDCtx(), ZSTD_freeDCtx);
  if (!context) throw std::bad_alloc();
  ZSTD_DCtx_setParameter(context.get(), ZSTD_d_windowLogMax, kLargestWindowLog);
  return [context](Input input, Output output) {
    ZSTD_inBuffer from{input.data(), input.size(), 0};
    ZSTD_outBuffer to{output.data(), output.size(), 0};
    const size_t result = ZSTD_decompressStream(context.get(), &to, &from);
    return StreamStatus{result == 0, ZSTD_isError(result) == 0, from.size - from.pos,
                        to.size - to.pos};
  };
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
  for (Decompressor stream = open_stream(packing.codec);;) {
    const auto offered = input.first(std::min(input.size(), kChunkBytes));
    const StreamStatus status = stream(offered, chunk);
    input = input.subspan(offered.size() - status.input_left);
    const size_t produced = chunk.size() - status.output_left;
    if (!status.is_sound) {
      throw Error(fmt::format("{}: corrupt: it is {} that does not decompress. Copy it again", name,
                              packing.description));
    }
    output.append(reinterpret_cast<const char*>(chunk.data()), produced);
    if (produced > 0 && !wants_more(format::bytes_of(output))) return output;
    if (status.has_ended) {
      // Tapes and block devices pad a file with zeros.
      while (!input.empty() && input[0] == 0) input = input.subspan(1);
      if (input.empty()) return output;
      stream = open_stream(packing.codec);
    } else if (produced == 0 && status.input_left == offered.size()) {
      throw Error(fmt::format("{}: truncated: it is {} that ends after {} bytes. Copy it again",
                              name, packing.description, file.size()));
    }
  }
}

}  // namespace ptmon::decoder
