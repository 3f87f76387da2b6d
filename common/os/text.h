#pragma once

#include <algorithm>
#include <array>
#include <charconv>
#include <concepts>
#include <cstring>
#include <optional>
#include <string_view>

namespace ptmon::os {

struct Hex {
  uint64_t value;
};

// A string of bounded size, for code that must not allocate. What does not fit is cut.
template <size_t Capacity>
class Text {
 public:
  constexpr Text() = default;

  Text& operator<<(std::string_view part) {
    const size_t fitting = std::min(part.size(), Capacity - 1 - size_);
    if (fitting > 0) std::memcpy(&characters_[size_], part.data(), fitting);
    overflowed_ |= fitting < part.size();
    size_ += fitting;
    characters_[size_] = '\0';
    return *this;
  }

  template <std::integral Number>
  Text& operator<<(Number number) {
    return append_digits(number, 10);
  }
  Text& operator<<(Hex number) { return (*this << "0x").append_digits(number.value, 16); }

  Text& clear() {
    size_ = 0;
    overflowed_ = false;
    characters_[0] = '\0';
    return *this;
  }

  [[nodiscard]] std::string_view view() const { return {characters_.data(), size_}; }
  [[nodiscard]] const char* c_str() const { return characters_.data(); }
  [[nodiscard]] bool empty() const { return size_ == 0; }
  [[nodiscard]] bool overflowed() const { return overflowed_; }

 private:
  template <std::integral Number>
  Text& append_digits(Number number, int base) {
    std::array<char, 24> digits{};
    const char* end = std::to_chars(digits.begin(), digits.end(), number, base).ptr;
    return *this << std::string_view(digits.data(), static_cast<size_t>(end - digits.data()));
  }

  std::array<char, Capacity> characters_{};
  size_t size_ = 0;
  bool overflowed_ = false;
};

using Path = Text<4096>;
using Message = Text<1024>;

// The English text of an error number. Unlike strerror, it is signal-safe.
inline std::string_view error_text(int number) {
  const char* text = strerrordesc_np(number);
  return text != nullptr ? text : "Unknown error";
}

inline std::string_view trim(std::string_view text) {
  constexpr std::string_view kBlanks = " \t\r\n";
  while (!text.empty() && kBlanks.find(text.front()) != kBlanks.npos) text.remove_prefix(1);
  while (!text.empty() && kBlanks.find(text.back()) != kBlanks.npos) text.remove_suffix(1);
  return text;
}

// Takes the first item off a list, and returns it without blanks.
inline std::string_view take_item(std::string_view& list, char separator) {
  const size_t length = std::min(list.find(separator), list.size());
  const std::string_view item = trim({list.data(), length});
  list.remove_prefix(std::min(length + 1, list.size()));
  return item;
}

inline std::optional<uint64_t> parse_number(std::string_view text, int base) {
  uint64_t value = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value, base);
  return error == std::errc() && end == text.data() + text.size() ? std::optional(value)
                                                                  : std::nullopt;
}

inline std::string_view file_name(std::string_view path) {
  path.remove_prefix(path.rfind('/') + 1);
  return path;
}

}  // namespace ptmon::os
