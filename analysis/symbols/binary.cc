#include "analysis/symbols/binary.h"

#include <elfutils/libdwelf.h>
#include <fmt/format.h>

#include <algorithm>
#include <utility>

#include "analysis/symbols/debug_info.h"
#include "analysis/symbols/debuginfod.h"
#include "analysis/symbols/pointer_types.h"
#include "common/error.h"

namespace ptmon::symbols {
namespace {

namespace fs = std::filesystem;

// The shared file that dwz makes has no segments, so its build id is only in a section.
bool has_build_id(const x86::Image& file, const format::BuildId& id) {
  const void* bytes = nullptr;
  const ssize_t size = dwelf_elf_gnu_build_id(file.elf(), &bytes);
  return file.build_id() == id ||
         (size > 0 && id == format::BuildId::of(
                                {static_cast<const std::byte*>(bytes), static_cast<size_t>(size)}));
}

}  // namespace

Binary::Binary(std::unique_ptr<x86::Image> image, fs::path path, SearchPaths places, Warn warn)
    : image_(std::move(image)),
      path_(std::move(path)),
      places_(std::move(places)),
      warn_(std::move(warn)) {}

Binary::~Binary() = default;

// Offers `accept` each file with that build id, until it takes one.
template <typename Accept>
void Binary::search(const fs::path& owner, const fs::path& name, const format::BuildId& id,
                    Accept accept) const {
  const auto offer = [&](const fs::path& path) {
    try {
      auto file = std::make_unique<x86::Image>(path.string());
      return has_build_id(*file, id) && accept(std::move(file), path);
    } catch (const Error&) {
      return false;
    }
  };
  if (std::ranges::any_of(places_.of_debug_file(owner, name, id), offer)) return;
  if (!places_.asks_debuginfod) return;
  if (const auto fetched = debuginfod::fetch(debuginfod::Kind::kDebugFile, id)) offer(*fetched);
}

bool Binary::decompress(const x86::Image& file, const fs::path& path) {
  const std::string& problem =
      decompressed_.emplace_back(decompress_debug_sections(file.elf())).problem;
  if (!problem.empty() && unreadable_.empty()) {
    unreadable_ = fmt::format(
        "{}: its section {}, so source lines or names are missing. Put a sound copy of the debug "
        "information, compressed with zlib, with zstd or not at all, in a folder, and give "
        "--debug-dir",
        path.string(), problem);
  }
  return problem.empty();
}

// This and load_shared_part return whether they have found all that they were looking for.
bool Binary::load_debug_info() {
  if (decompress(*image_, path_) && (debug_info_ = DebugInfo::open(image_->elf())))
    return load_shared_part(path_);
  GElf_Word checksum = 0;
  const char* link = dwelf_elf_gnu_debuglink(image_->elf(), &checksum);
  bool is_whole = false;
  search(path_, link != nullptr ? link : path_.filename().string() + ".debug", image_->build_id(),
         [&](std::unique_ptr<x86::Image> file, const fs::path& path) {
           if (!decompress(*file, path) || !(debug_info_ = DebugInfo::open(file->elf())))
             return false;
           debug_file_ = std::move(file);
           symbols_.reset();
           is_whole = load_shared_part(path);
           return true;
         });
  return is_whole;
}

bool Binary::load_shared_part(const fs::path& owner) {
  const auto link = debug_info_->link_to_shared_part();
  if (!link) return true;
  search(owner, link->name, link->id, [&](std::unique_ptr<x86::Image> file, const fs::path& path) {
    if (!decompress(*file, path) || !debug_info_->use_shared_part(file->elf())) return false;
    shared_part_ = std::move(file);
    return true;
  });
  return shared_part_ != nullptr;
}

DebugInfo* Binary::debug_info() {
  if (std::exchange(searched_, true)) return debug_info_.get();
  if (load_debug_info()) unreadable_.clear();
  if (!unreadable_.empty() && warn_) warn_(unreadable_);
  return debug_info_.get();
}

PointerTypes& Binary::pointer_types(const x86::Function& function) {
  std::unique_ptr<PointerTypes>& types = pointer_types_[&function];
  if (!types) types = std::make_unique<PointerTypes>(*this, *debug_info(), function);
  return *types;
}

const SymbolTable& Binary::symbols() {
  if (!symbols_) {
    symbols_.emplace().add(image_->elf());
    if (debug_file_) symbols_->add(debug_file_->elf());
  }
  return *symbols_;
}

}  // namespace ptmon::symbols
