#pragma once

#include <filesystem>
#include <memory>
#include <span>
#include <string>

namespace ptmon::decoder {

// A dump or a perf.data, from a file or a pipe; "-" is standard input. One that was compressed with
// gzip, xz, zstd or bzip2 is decompressed. Throws Error, also for any other packing that it knows.
class InputFile {
 public:
  explicit InputFile(const std::filesystem::path& path);
  InputFile(const InputFile&) = delete;
  InputFile& operator=(const InputFile&) = delete;

  [[nodiscard]] std::span<const std::byte> bytes() const { return bytes_; }

 private:
  struct Unmap {
    size_t size;
    void operator()(const std::byte* address) const;
  };

  void load(const std::filesystem::path& path);
  void unpack(const std::string& name);

  std::span<const std::byte> bytes_;
  std::string buffer_;  // for what is not mapped
  std::unique_ptr<const std::byte, Unmap> mapping_{nullptr, Unmap{0}};
};

bool is_perf_data(std::span<const std::byte> start);

}  // namespace ptmon::decoder
