// Where binaries and debug files may lie. Whoever opens one checks its build id.
#pragma once

#include <filesystem>
#include <vector>

#include "common/format/build_id.h"

namespace ptmon::symbols {

struct SearchPaths {
  using Paths = std::vector<std::filesystem::path>;

  Paths folders = {};
  std::filesystem::path sysroot = {};  // a copy of the file system that the process saw
  bool asks_debuginfod = false;        // for what is in none of these

  // The likeliest first.
  [[nodiscard]] Paths of_binary(const std::filesystem::path& recorded,
                                const format::BuildId& id) const;
  // `name` is the one that the file at `owner` gives.
  [[nodiscard]] Paths of_debug_file(const std::filesystem::path& owner,
                                    const std::filesystem::path& name,
                                    const format::BuildId& id) const;
};

}  // namespace ptmon::symbols
