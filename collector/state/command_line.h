// The host's arguments as they were at start-up. Servers often overwrite them with a title later.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>

namespace ptmon::collector {

class CommandLine {
 public:
  static constexpr size_t kCapacity = 16UL * 1024;

  // It keeps whole arguments only, from the first on, since part of one would mislead.
  void copy(std::span<const char* const> arguments) {
    size_t kept = 0;
    // A host that loads the library late may have ended the list early by then.
    for (; kept < arguments.size() && arguments[kept] != nullptr; ++kept) {
      const size_t size = std::strlen(arguments[kept]) + 1;
      if (size > text_.size() - size_) break;
      std::memcpy(&text_[size_], arguments[kept], size);
      size_ += size;
    }
    left_out_ = static_cast<uint32_t>(arguments.size() - kept);
  }

  // Each argument is followed by a zero byte.
  [[nodiscard]] std::string_view text() const { return {text_.data(), size_}; }
  [[nodiscard]] uint32_t left_out() const { return left_out_; }

 private:
  size_t size_ = 0;
  uint32_t left_out_ = 0;
  std::array<char, kCapacity> text_{};
};

inline constinit CommandLine command_line;

}  // namespace ptmon::collector
