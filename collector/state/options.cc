#include "collector/state/options.h"

#include <algorithm>
#include <array>
#include <string_view>

namespace ptmon::collector {
namespace {

std::string_view trim(std::string_view text) {
  constexpr std::string_view kBlanks = " \t\r\n";
  while (!text.empty() && kBlanks.find(text.front()) != kBlanks.npos) text.remove_prefix(1);
  while (!text.empty() && kBlanks.find(text.back()) != kBlanks.npos) text.remove_suffix(1);
  return text;
}

bool same_word(std::string_view typed, std::string_view lower_case) {
  return std::equal(typed.begin(), typed.end(), lower_case.begin(), lower_case.end(),
                    [](char a, char b) { return (a >= 'A' && a <= 'Z' ? a - 'A' + 'a' : a) == b; });
}

bool parse_folder(std::string_view text, Options& options) {
  if (!(options.folder.clear() << text).overflowed()) return true;
  options.folder.clear();
  return false;
}

// By hand, since strtod follows the host's locale.
bool parse_budget(std::string_view text, Options& options) {
  constexpr uint64_t kOnePercent = 10'000;
  text = trim(text);
  if (text.ends_with('%')) text.remove_suffix(1);
  uint64_t ppm = 0;
  uint64_t place = kOnePercent;
  bool in_fraction = false;
  bool has_digit = false;
  for (const char character : text) {
    if (character == '.' && !in_fraction) {
      in_fraction = true;
      continue;
    }
    if (character < '0' || character > '9') return false;
    const auto digit = static_cast<uint64_t>(character - '0');
    ppm = in_fraction ? ppm + digit * (place /= 10) : ppm * 10 + digit * kOnePercent;
    has_digit = true;
    if (ppm > 100 * kOnePercent) return false;
  }
  if (has_digit) options.budget_ppm = static_cast<uint32_t>(ppm);
  return has_digit;
}

bool parse_sources(std::string_view text, Options& options) {
  if (same_word(trim(text), "auto")) return true;
  uint32_t sources = 0;
  while (!text.empty()) {
    const size_t length = std::min(text.find(','), text.size());
    const std::string_view word = trim({text.data(), length});
    text.remove_prefix(std::min(length + 1, text.size()));
    const auto* known =
        std::find_if(format::kSourceNames.begin(), format::kSourceNames.end(),
                     [&](const auto& entry) { return same_word(word, entry.name); });
    if (known == format::kSourceNames.end()) return false;
    sources |= known->source;
  }
  options.sources = sources;
  return true;
}

struct Option {
  std::string_view prefix;
  bool (*parse)(std::string_view text, Options& options);
  std::string_view advice;
};

constexpr std::array<Option, 3> kOptions{{
    {"PTMON_DIR=", parse_folder, "give a shorter path. Using the default folder"},
    {"PTMON_BUDGET=", parse_budget, "give a percentage from 0 to 100, such as 0.5. Using 1"},
    {"PTMON_SOURCES=", parse_sources,
     "give auto, or a list from pt,pmu,watch,timer,sync. Using auto"},
}};

}  // namespace

void parse_options(const char* const* environment, Options& options) {
  constexpr size_t kLongestEcho = 80;
  for (; environment != nullptr && *environment != nullptr; ++environment) {
    const std::string_view entry = *environment;
    for (const Option& option : kOptions) {
      if (!entry.starts_with(option.prefix)) continue;
      std::string_view value = entry;
      value.remove_prefix(option.prefix.size());
      if (value.empty() || option.parse(value, options)) continue;
      options.complaints << "ptmon: cannot use "
                         << std::string_view(entry.data(), std::min(entry.size(), kLongestEcho))
                         << ": " << option.advice << ".\n";
    }
  }
}

}  // namespace ptmon::collector
