#pragma once

#include <filesystem>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "common/x86/image.h"
#include "decoder/dump.h"
#include "decoder/symbols/symbol_table.h"

namespace ptmon::decoder {

class DebugInfo;

// A module's file, with its debug information wherever that is.
class Binary {
 public:
  Binary(std::unique_ptr<x86::Image> image, std::filesystem::path path,
         std::vector<std::filesystem::path> folders);
  ~Binary();

  [[nodiscard]] const x86::Image& image() const { return *image_; }
  [[nodiscard]] const std::filesystem::path& path() const { return path_; }
  [[nodiscard]] const SymbolTable& symbols();
  [[nodiscard]] DebugInfo* debug_info();  // null for a stripped binary

 private:
  void load_debug_info();

  std::unique_ptr<x86::Image> image_;
  std::filesystem::path path_;
  std::vector<std::filesystem::path> folders_;
  std::unique_ptr<x86::Image> debug_file_;
  std::unique_ptr<DebugInfo> debug_info_;
  std::optional<SymbolTable> symbols_;
  bool searched_ = false;
};

// Opens each module once, and only if its build id is the one in the dump.
class Binaries {
 public:
  // `folders` are searched for binaries by name, and for debug files by name and by build id.
  explicit Binaries(std::vector<std::filesystem::path> folders = {})
      : folders_(std::move(folders)) {}

  // Null if there is no such file, which leaves a warning.
  Binary* find(const Dump& dump, const Dump::Module& module);

  std::vector<std::string> take_warnings() { return std::exchange(warnings_, {}); }
  [[nodiscard]] bool lacks_any() const { return lacks_any_; }

 private:
  std::unique_ptr<Binary> open(const Dump& dump, const Dump::Module& module);

  std::vector<std::filesystem::path> folders_;
  std::map<format::BuildId, std::unique_ptr<Binary>> opened_;
  std::set<std::pair<format::BuildId, std::string>> tried_;
  std::vector<std::string> warnings_;
  bool lacks_any_ = false;
};

}  // namespace ptmon::decoder
