#include "collector/host/options.h"

#include <algorithm>
#include <array>
#include <numeric>
#include <string_view>

#include "recovery/fix_site.h"

namespace ptmon::collector {
namespace {

using os::trim;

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
template <uint32_t Options::*Field>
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
  if (has_digit) options.*Field = static_cast<uint32_t>(ppm);
  return has_digit;
}

bool parse_sources(std::string_view text, Options& options) {
  if (same_word(trim(text), "auto")) return true;
  uint32_t sources = 0;
  while (!text.empty()) {
    const std::string_view word = os::take_item(text, ',');
    const auto* known =
        std::find_if(format::kSourceNames.begin(), format::kSourceNames.end(),
                     [&](const auto& entry) { return same_word(word, entry.name); });
    if (known == format::kSourceNames.end()) return false;
    sources |= known->source;
  }
  options.sources = sources;
  return true;
}

template <bool Options::*Field>
bool parse_switch(std::string_view text, Options& options) {
  const auto is_one_of = [&](std::initializer_list<std::string_view> words) {
    return std::any_of(words.begin(), words.end(),
                       [&](std::string_view word) { return same_word(trim(text), word); });
  };
  const bool is_on = is_one_of({"on", "1", "true", "yes"});
  if (!is_on && !is_one_of({"off", "0", "false", "no"})) return false;
  options.*Field = is_on;
  return true;
}

template <uint32_t Options::*Field, uint32_t Largest, uint32_t Smallest = 0>
bool parse_count(std::string_view text, Options& options) {
  const auto count = os::parse_number(trim(text), 10);
  if (!count || *count > Largest || *count < Smallest) return false;
  options.*Field = static_cast<uint32_t>(*count);
  return true;
}

template <os::Message Options::*Field>
bool parse_list(std::string_view text, Options& options) {
  if (!((options.*Field).clear() << trim(text)).overflowed()) return true;
  (options.*Field).clear();
  return false;
}

bool parse_fix_sites(std::string_view text, Options& options) {
  size_t count = 0;
  for (std::string_view rest = text; !rest.empty(); ++count) {
    if (!recovery::FixSite::parse(os::take_item(rest, ','))) return false;
  }
  return count <= recovery::FixSite::kMost && parse_list<&Options::fix_sites>(text, options);
}

struct Option {
  std::string_view prefix;
  bool (*parse)(std::string_view text, Options& options);
  std::string_view advice;
};

constexpr std::array<Option, 14> kOptions{{
    {"PTMON_DIR=", parse_folder, "give a shorter path. Using the default folder"},
    {"PTMON_MAX_DUMPS=", parse_count<&Options::max_dumps, 1'000'000>,
     "give a number of dumps up to 1000000, or 0 for no limit. Using 1000"},
    {"PTMON_MAX_FOLDER_MB=", parse_count<&Options::max_folder_mb, 1'000'000>,
     "give whole megabytes up to 1000000, without a unit, or 0 for no limit. Using 1024"},
    {"PTMON_BUDGET=", parse_budget<&Options::budget_ppm>,
     "give a percentage from 0 to 100, such as 0.5. Using 1"},
    {"PTMON_PLAN_BUDGET=", parse_budget<&Options::plan_budget_ppm>,
     "give a percentage from 0 to 100, such as 5. Using twice PTMON_BUDGET"},
    {"PTMON_SOURCES=", parse_sources,
     "give auto, or a list from pt,pmu,watch,timer,probe,sync. Using auto"},
    {"PTMON_PT_RING_KB=", parse_count<&Options::pt_ring_kb, 65'536, 16>,
     "give whole kilobytes from 16 to 65536, without a unit. Using 256"},
    {"PTMON_PT_FILTER=", parse_list<&Options::pt_filter>, "give fewer modules. Tracing every one"},
    {"PTMON_RECOVER=", parse_switch<&Options::recover>, "give on or off. Using on"},
    {"PTMON_RECOVER_FIRST=", parse_switch<&Options::recover_first>, "give on or off. Using off"},
    {"PTMON_RECOVER_MS=", parse_count<&Options::recover_ms, 3'600'000>,
     "give whole milliseconds from 0 to 3600000, without a unit. Using 500"},
    {"PTMON_RECOVER_DEPTH=", parse_count<&Options::recover_depth, 8>,
     "give a number of callers from 0 to 8. Using 3"},
    {"PTMON_ASSERT_FUNCTIONS=", parse_list<&Options::assert_functions>,
     "give fewer names. Using none"},
    {"PTMON_FIX=", parse_fix_sites,
     "give one or two sites such as server+0x12a4. For a source line, `ptmon audit BINARY --site "
     "FILE:LINE` prints that value. Fix mode is off"},
}};

// `ptmon hunt` sets this one for its own library.
constexpr std::string_view kLabPrefix = "PTMON_LAB_";
constexpr size_t kLongestEcho = 80;

std::string_view shortened(std::string_view text) {
  return {text.data(), std::min(text.size(), kLongestEcho)};
}

// Levenshtein's distance, in any case of letters.
size_t edits_between(std::string_view typed, std::string_view name) {
  std::array<size_t, kLongestEcho + 1> row{};
  std::iota(row.begin(), row.end(), size_t{0});
  for (const char wanted : name) {
    size_t diagonal = row[0]++;
    for (size_t i = 0; i < typed.size(); ++i) {
      const size_t replaced = diagonal + ((typed[i] | 0x20) == (wanted | 0x20) ? 0 : 1);
      diagonal = row[i + 1];
      row[i + 1] = std::min({replaced, row[i] + 1, diagonal + 1});
    }
  }
  return row[typed.size()];
}

void complain_of_unknown(std::string_view name, Options& options) {
  const auto name_of = [](const Option& option) {
    return std::string_view(option.prefix.data(), option.prefix.size() - 1);
  };
  const auto distance = [&](const Option& option) { return edits_between(name, name_of(option)); };
  const Option& nearest = *std::ranges::min_element(kOptions, {}, distance);
  options.complaints << "ptmon: " << name << " is no variable of ptmon's, and is ignored. ";
  if (distance(nearest) <= name.size() / 3) {
    options.complaints << "Did you mean " << name_of(nearest) << "?\n";
  } else {
    options.complaints << "`man libptmon` lists them.\n";
  }
}

}  // namespace

void parse_options(const char* const* environment, Options& options) {
  for (; environment != nullptr && *environment != nullptr; ++environment) {
    const std::string_view entry = *environment;
    const auto* option = std::ranges::find_if(
        kOptions, [&](const Option& known) { return entry.starts_with(known.prefix); });
    std::string_view value = entry;
    const std::string_view name = shortened(os::take_item(value, '='));
    if (option == kOptions.end()) {
      if (name.size() > 5 && same_word({name.data(), 6}, "ptmon_") && !name.starts_with(kLabPrefix))
        complain_of_unknown(name, options);
    } else if (!value.empty() && !option->parse(value, options)) {
      options.complaints << "ptmon: cannot use " << shortened(entry) << ": " << option->advice
                         << ".\n";
    }
  }
  if (options.plan_budget_ppm == Options::kUnset) options.plan_budget_ppm = 2 * options.budget_ppm;
  if (options.folder.view().starts_with('~')) {
    options.complaints << "ptmon: PTMON_DIR=" << shortened(options.folder.view())
                       << " begins with a ~ that no shell has expanded, so dumps go to a folder of "
                          "that name in the working directory. Give the whole path.\n";
  }
}

}  // namespace ptmon::collector
