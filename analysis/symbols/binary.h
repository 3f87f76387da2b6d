#pragma once

#include <filesystem>
#include <functional>
#include <map>
#include <memory>
#include <optional>

#include "analysis/symbols/compressed_sections.h"
#include "analysis/symbols/search_paths.h"
#include "analysis/symbols/symbol_table.h"
#include "analysis/x86/image.h"

namespace ptmon::symbols {

class DebugInfo;
class PointerTypes;

// A module's file, with its debug information wherever that is.
class Binary {
 public:
  // Is told of debug information that is there but cannot be read, when that is first needed.
  using Warn = std::function<void(std::string)>;

  Binary(std::unique_ptr<x86::Image> image, std::filesystem::path path, SearchPaths places,
         Warn warn = {});
  ~Binary();

  [[nodiscard]] const x86::Image& image() const { return *image_; }
  [[nodiscard]] const std::filesystem::path& path() const { return path_; }
  [[nodiscard]] const SymbolTable& symbols();
  [[nodiscard]] DebugInfo* debug_info();  // null for a stripped binary
  // What `warn` has been told, or an empty string.
  [[nodiscard]] const std::string& debug_warning() const { return unreadable_; }
  // For one of the image's own functions, if there is debug information.
  [[nodiscard]] PointerTypes& pointer_types(const x86::Function& function);

 private:
  template <typename Accept>
  void search(const std::filesystem::path& owner, const std::filesystem::path& name,
              const format::BuildId& id, Accept accept) const;
  bool decompress(const x86::Image& file, const std::filesystem::path& path);
  bool load_debug_info();
  bool load_shared_part(const std::filesystem::path& owner);

  std::unique_ptr<x86::Image> image_;
  std::filesystem::path path_;
  SearchPaths places_;
  Warn warn_;
  std::string unreadable_;  // the warning about the first file that could not be decompressed
  std::vector<DecompressedSections> decompressed_;
  std::unique_ptr<x86::Image> debug_file_;
  std::unique_ptr<x86::Image> shared_part_;
  std::unique_ptr<DebugInfo> debug_info_;
  std::optional<SymbolTable> symbols_;
  std::map<const x86::Function*, std::unique_ptr<PointerTypes>> pointer_types_;
  bool searched_ = false;
};

}  // namespace ptmon::symbols
