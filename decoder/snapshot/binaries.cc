#include "decoder/snapshot/binaries.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "analysis/symbols/debuginfod.h"
#include "common/error.h"
#include "common/model/catalog.h"

namespace ptmon::decoder {
namespace {

namespace fs = std::filesystem;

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

void BinaryFinder::remember_paths(const Dump& dump) {
  constexpr size_t kMostPaths = 16;
  const std::lock_guard lock(mutex_);
  for (const Dump::Module& module : dump.modules) {
    std::set<std::string>& paths = paths_[module.head.build_id];
    paths.insert(module.path);
    if (paths.size() > kMostPaths) paths.erase(std::prev(paths.end()));
  }
}

symbols::SearchPaths::Paths BinaryFinder::candidates_for(const Dump::Module& module) const {
  symbols::SearchPaths::Paths candidates = places_.of_binary(module.path, module.head.build_id);
  const std::lock_guard lock(mutex_);
  const auto known = paths_.find(module.head.build_id);
  if (known == paths_.end()) return candidates;
  for (const std::string& path : known->second) {
    if (path == module.path) continue;
    std::ranges::copy(places_.of_binary(path, module.head.build_id),
                      std::back_inserter(candidates));
  }
  return candidates;
}

std::unique_ptr<symbols::Binary> BinaryFinder::open(const Dump& dump, const Dump::Module& module) {
  if (module.head.role == format::ModuleRole::kVdso) {
    auto image = image_in_dump(dump, module.head);
    return image ? std::make_unique<symbols::Binary>(std::move(image), module.path, places_)
                 : nullptr;
  }
  const format::BuildId& id = module.head.build_id;
  const symbols::SearchPaths::Paths candidates = candidates_for(module);
  std::unique_ptr<symbols::Binary> binary;
  std::string cause;
  const auto try_file = [&](const fs::path& path) {
    try {
      auto image = std::make_unique<x86::Image>(path.string());
      if (image->build_id() != id) {
        cause = fmt::format("{} has build id {}, but the process ran {}", path.string(),
                            to_hex(image->build_id()), to_hex(id));
      } else if (!image->code_ranges().empty() || path == module.path || path == candidates[0]) {
        // Elsewhere, a file without code is the debug file of that name.
        binary = std::make_unique<symbols::Binary>(
            std::move(image), path, places_,
            [this, id](std::string warning) { warn(unreadable_, id, std::move(warning)); });
      }
    } catch (const Error& error) {
      if (cause.empty()) cause = fmt::format("cannot use {}: {}", path.string(), error.what());
    }
    return binary != nullptr;
  };
  if (!std::ranges::any_of(candidates, try_file) && places_.asks_debuginfod) {
    if (const auto fetched = symbols::debuginfod::fetch(symbols::debuginfod::Kind::kBinary, id))
      try_file(*fetched);
  }
  if (!binary) {
    warn(missing_, id,
         fmt::format("{}: {}. Its code is shown as offsets. Put the build that ran in a "
                     "folder, and give --debug-dir, or give --sysroot",
                     dump.path, cause));
  }
  return binary;
}

// Of several warnings for one build the least is kept, so that the order of threads does not
// matter.
void BinaryFinder::warn(Warnings& warnings, const format::BuildId& id, std::string warning) {
  const std::lock_guard lock(mutex_);
  const auto [kept, is_new] = warnings.try_emplace(id);
  if (is_new || warning < kept->second) kept->second = std::move(warning);
}

std::vector<std::string> BinaryFinder::take_warnings() {
  std::vector<std::string> warnings;
  if (auto trouble = symbols::debuginfod::take_trouble()) warnings.push_back(std::move(*trouble));
  const std::lock_guard lock(mutex_);
  for (Warnings* kind : {&missing_, &unreadable_}) {
    for (auto& [id, warning] : *kind) {
      if (!warning.empty()) warnings.push_back(std::exchange(warning, {}));
    }
  }
  return warnings;
}

bool BinaryFinder::lacks_any() const {
  const std::lock_guard lock(mutex_);
  return !missing_.empty();
}

symbols::Binary* Binaries::find(const Dump& dump, const Dump::Module& module) {
  Entry& entry = entries_[module.head.build_id];
  if (!entry.binary && entry.tried.insert(module.path).second)
    entry.binary = finder_->open(dump, module);
  return entry.binary.get();
}

void Binaries::close_all_but_those_of(const Dump& dump) {
  std::erase_if(entries_, [&](const auto& entry) {
    return std::ranges::none_of(dump.modules, [&](const Dump::Module& module) {
      return module.head.build_id == entry.first;
    });
  });
}

}  // namespace ptmon::decoder
