#include "decoder/symbols/binary.h"

#include <elfutils/libdwelf.h>
#include <fmt/core.h>

#include "common/error.h"
#include "decoder/catalog.h"
#include "decoder/symbols/debug_info.h"

namespace ptmon::decoder {
namespace {

namespace fs = std::filesystem;

const char* const kSystemDebugFolder = "/usr/lib/debug";

std::vector<fs::path> debug_file_candidates(const x86::Image& image, const fs::path& binary,
                                            std::vector<fs::path> folders) {
  GElf_Word checksum = 0;
  const char* link = dwelf_elf_gnu_debuglink(image.elf(), &checksum);
  const std::string name = link != nullptr ? link : binary.filename().string() + ".debug";
  const std::string id = to_hex(image.build_id());
  std::vector<fs::path> candidates{binary.parent_path() / name,
                                   binary.parent_path() / ".debug" / name};
  folders.emplace_back(kSystemDebugFolder);
  for (const fs::path& folder : folders) {
    if (id.size() > 2)
      candidates.push_back(folder / ".build-id" / id.substr(0, 2) / (id.substr(2) + ".debug"));
    candidates.push_back(folder / name);
    candidates.push_back(folder / binary.filename());
    candidates.push_back(folder / binary.parent_path().relative_path() / name);
  }
  return candidates;
}

std::unique_ptr<x86::Image> image_in_dump(const Dump& dump, const format::Module& module) {
  constexpr size_t kLargestVdso = 64UL * 1024;
  std::vector<std::byte> contents(kLargestVdso);
  contents.resize(dump.read_memory(module.begin, contents));
  try {
    return std::make_unique<x86::Image>(std::move(contents));
  } catch (const Error&) {
    return nullptr;
  }
}

}  // namespace

Binary::Binary(std::unique_ptr<x86::Image> image, fs::path path, std::vector<fs::path> folders)
    : image_(std::move(image)), path_(std::move(path)), folders_(std::move(folders)) {}

Binary::~Binary() = default;

void Binary::load_debug_info() {
  if ((debug_info_ = DebugInfo::open(image_->elf()))) return;
  for (const fs::path& candidate : debug_file_candidates(*image_, path_, folders_)) {
    try {
      auto file = std::make_unique<x86::Image>(candidate.string());
      if (file->build_id() != image_->build_id()) continue;
      if (!(debug_info_ = DebugInfo::open(file->elf()))) continue;
      debug_file_ = std::move(file);
      symbols_.reset();
      return;
    } catch (const Error&) {
      continue;
    }
  }
}

DebugInfo* Binary::debug_info() {
  if (!std::exchange(searched_, true)) load_debug_info();
  return debug_info_.get();
}

const SymbolTable& Binary::symbols() {
  if (!symbols_) {
    symbols_.emplace().add(image_->elf());
    if (debug_file_) symbols_->add(debug_file_->elf());
  }
  return *symbols_;
}

std::unique_ptr<Binary> Binaries::open(const Dump& dump, const Dump::Module& module) {
  if (module.head.role == format::ModuleRole::kVdso) {
    auto image = image_in_dump(dump, module.head);
    return image ? std::make_unique<Binary>(std::move(image), module.path, folders_) : nullptr;
  }
  const fs::path recorded = module.path;
  std::vector<fs::path> candidates{recorded};
  for (const fs::path& folder : folders_) {
    candidates.push_back(folder / recorded.filename());
    candidates.push_back(folder / recorded.relative_path());
  }
  // perf keeps a copy of each binary that it has met, and of the vDSO.
  if (const char* home = getenv("HOME")) {
    candidates.push_back(home / fs::path(".debug") / recorded.relative_path() /
                         to_hex(module.head.build_id) / (recorded == "[vdso]" ? "vdso" : "elf"));
  }
  std::string cause;
  for (const fs::path& candidate : candidates) {
    try {
      auto image = std::make_unique<x86::Image>(candidate.string());
      if (image->build_id() != module.head.build_id) {
        cause = fmt::format("{} has build id {}, but the process ran {}", candidate.string(),
                            to_hex(image->build_id()), to_hex(module.head.build_id));
      } else if (!image->code_ranges().empty() || candidate == recorded) {
        return std::make_unique<Binary>(std::move(image), candidate, folders_);
      }
    } catch (const Error& error) {
      if (cause.empty()) cause = fmt::format("cannot use {}: {}", candidate.string(), error.what());
    }
  }
  lacks_any_ = true;
  warnings_.push_back(
      fmt::format("{}: {}. Its code is shown as offsets. Put the build that ran in a folder, and "
                  "give --debug-dir",
                  dump.path, cause));
  return nullptr;
}

Binary* Binaries::find(const Dump& dump, const Dump::Module& module) {
  std::unique_ptr<Binary>& binary = opened_[module.head.build_id];
  if (!binary && tried_.emplace(module.head.build_id, module.path).second)
    binary = open(dump, module);
  return binary.get();
}

}  // namespace ptmon::decoder
