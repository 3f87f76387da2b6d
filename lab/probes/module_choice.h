// Which modules get probes: the executable, its own libraries, and those that the user names.
// Probes cost time, so the runtime and the libraries that the system shares get none unless they
// are named.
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
  struct Request {
    std::string text;
    bool is_matched = false;
  };

  std::vector<Request> requests_;
};

}  // namespace ptmon::lab
