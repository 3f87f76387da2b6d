// A failure site as PTMON_FIX spells it: MODULE+0xOFFSET, then :0xOFFSET for each caller that the
// region reaches into. Offsets are those of the failing instruction and of the calls.
#pragma once

#include <optional>
#include <string_view>

#include "common/os/text.h"
#include "recovery/bounded.h"

namespace ptmon::recovery {

struct FixSite {
  // How many sites may be given. Each takes one of the four debug registers.
  static constexpr size_t kMost = 2;

  std::string_view module;  // a file's name, or its path
  Bounded<uint64_t, 9> offsets;

  static std::optional<FixSite> parse(std::string_view text) {
    const size_t plus = text.rfind('+');
    if (plus == text.npos || plus == 0) return std::nullopt;
    FixSite site;
    site.module = os::file_name(os::trim({text.data(), plus}));
    for (text.remove_prefix(plus + 1); !text.empty();) {
      std::string_view digits = os::take_item(text, ':');
      if (digits.starts_with("0x") || digits.starts_with("0X")) digits.remove_prefix(2);
      const auto offset = os::parse_number(digits, 16);
      if (!offset || !site.offsets.add(*offset)) return std::nullopt;
    }
    return site.offsets.empty() ? std::nullopt : std::optional(site);
  }
};

}  // namespace ptmon::recovery
