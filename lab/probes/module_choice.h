// Which modules get probes.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "common/format/dump.h"

namespace ptmon::lab {

class ModuleChoice {
 public:
  // Throws Error for a module that cannot be probed.
  explicit ModuleChoice(std::vector<std::string> names);

  // `name` is the loader's, and `path` the file that it leads to.
  bool wants(const std::filesystem::path& name, const std::filesystem::path& path,
             format::ModuleRole role);
  [[nodiscard]] std::vector<std::string> unmatched() const;

 private:
  struct Wish {
    std::string text;
    bool is_matched = false;
  };

  std::vector<Wish> wishes_;
};

}  // namespace ptmon::lab
