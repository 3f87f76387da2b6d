#pragma once

#include <filesystem>
#include <span>
#include <string>

namespace ptmon::decoder {

// A whole file, or a whole pipe; "-" is standard input. Throws Error.
class InputFile {
 public:
  explicit InputFile(const std::filesystem::path& path);
  InputFile(const InputFile&) = delete;
  InputFile& operator=(const InputFile&) = delete;
  ~InputFile();

  [[nodiscard]] std::span<const std::byte> bytes() const { return bytes_; }

 private:
  std::span<const std::byte> bytes_;
  std::string piped_;
  bool is_mapped_ = false;
};

}  // namespace ptmon::decoder
