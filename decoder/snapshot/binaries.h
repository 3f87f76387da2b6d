// From a module in a dump to its file. A file is used only if its build id is the one in the dump.
#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <vector>

#include "analysis/symbols/binary.h"
#include "decoder/dump/dump.h"

namespace ptmon::decoder {

// For any number of threads.
class BinaryFinder {
 public:
  explicit BinaryFinder(symbols::SearchPaths places = {}) : places_(std::move(places)) {}

  // One build may lie at another path on each host, and any of them will do for all.
  void remember_paths(const Dump& dump);

  // Null if there is no such file, which leaves a warning. The finder must outlive the result.
  std::unique_ptr<symbols::Binary> open(const Dump& dump, const Dump::Module& module);

  // One for each build that is missing, or whose debug information cannot be read.
  std::vector<std::string> take_warnings();
  [[nodiscard]] bool lacks_any() const;

 private:
  using Warnings = std::map<format::BuildId, std::string>;  // each is empty once it is taken

  [[nodiscard]] symbols::SearchPaths::Paths candidates_for(const Dump::Module& module) const;
  void warn(Warnings& warnings, const format::BuildId& id, std::string warning);

  const symbols::SearchPaths places_;
  mutable std::mutex mutex_;
  std::map<format::BuildId, std::set<std::string>> paths_;
  Warnings missing_;
  Warnings unreadable_;
};

// Opens each module once. For one thread.
class Binaries {
 public:
  explicit Binaries(std::shared_ptr<BinaryFinder> finder = std::make_shared<BinaryFinder>())
      : finder_(std::move(finder)) {}

  [[nodiscard]] const std::shared_ptr<BinaryFinder>& finder() const { return finder_; }

  // Null if there is no such file.
  symbols::Binary* find(const Dump& dump, const Dump::Module& module);

  // What is learnt about a binary takes much memory, and a fleet has many builds.
  void close_all_but_those_of(const Dump& dump);

 private:
  struct Entry {
    std::unique_ptr<symbols::Binary> binary;
    std::set<std::string> tried;
  };

  std::shared_ptr<BinaryFinder> finder_;
  std::map<format::BuildId, Entry> entries_;
};

}  // namespace ptmon::decoder
