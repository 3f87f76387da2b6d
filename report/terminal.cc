#include "report/terminal.h"

#include <fmt/core.h>

#include <algorithm>

namespace ptmon::report {
namespace {

constexpr size_t kLineWidth = 100;

bool starts_character(char byte) { return (static_cast<unsigned char>(byte) & 0xc0) != 0x80; }

}  // namespace

std::string printable(std::string_view text) {
  std::string clean(text);
  std::replace_if(
      clean.begin(), clean.end(),
      [](char byte) { return static_cast<unsigned char>(byte) < 0x20 || byte == 0x7f; }, ' ');
  return clean;
}

std::string fitted(std::string_view text, size_t width) {
  std::string clean = printable(text);
  auto length = static_cast<size_t>(std::ranges::count_if(clean, starts_character));
  if (length <= width) return clean.append(width - length, ' ');
  for (; length > width - 3; clean.pop_back()) length -= starts_character(clean.back()) ? 1 : 0;
  return clean + "...";
}

std::string wrapped(std::string_view text, size_t indent) {
  const std::string clean = printable(text);
  std::string lines;
  for (std::string_view rest = clean; !rest.empty();) {
    size_t length = rest.size();
    if (length > kLineWidth - indent) {
      length = rest.rfind(' ', kLineWidth - indent);
      if (length == rest.npos) length = std::min(rest.find(' '), rest.size());
    }
    lines.append(indent, ' ').append(rest.substr(0, length)).append("\n");
    rest.remove_prefix(std::min(length + 1, rest.size()));
  }
  return lines;
}

std::string shell_quoted(std::string_view word) {
  const bool is_plain = !word.empty() && std::ranges::all_of(word, [](char byte) {
    return std::isalnum(static_cast<unsigned char>(byte)) != 0 ||
           std::string_view("/._-+:=,@").find(byte) != std::string_view::npos;
  });
  if (is_plain) return std::string(word);
  std::string quoted = "'";
  for (const char byte : printable(word))
    quoted += byte == '\'' ? std::string("'\\''") : std::string(1, byte);
  return quoted + "'";
}

std::string place_of(const Catalog& catalog, SiteId site) {
  const std::string& function = catalog.site(site).function;
  return printable(catalog.position(site) + (function.empty() ? "" : " in " + function));
}

std::string failure_in_words(const Catalog& catalog, const Failure& failure) {
  std::string text = failure.symptom;
  if (failure.site != kNoSite)
    text += fmt::format(" in thread {} at {}", failure.thread, place_of(catalog, failure.site));
  return text;
}

}  // namespace ptmon::report
