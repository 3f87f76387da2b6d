#include "analysis/symbols/search_paths.h"

#include <algorithm>
#include <deque>

#include "common/model/catalog.h"

namespace ptmon::symbols {
namespace {

namespace fs = std::filesystem;

const char* const kSystemDebugFolder = "/usr/lib/debug";

fs::path by_build_id(const format::BuildId& id, std::string_view suffix) {
  std::string name = to_hex(id);
  return fs::path(".build-id") / name.insert(std::min<size_t>(name.size(), 2), "/").append(suffix);
}

// The path as the process saw it, if it leads into the root.
std::optional<fs::path> inside(const fs::path& root, const fs::path& path) {
  const fs::path rest = path.lexically_relative(root);
  return root.empty() || rest.empty() || *rest.begin() == ".." ? std::nullopt
                                                               : std::optional("/" / rest);
}

// Follows links as a process with that root would, so an absolute one stays inside it.
fs::path resolve_in_root(const fs::path& root, const fs::path& path) {
  constexpr int kMostLinks = 40;  // as in the kernel
  std::deque<fs::path> parts(path.begin(), path.end());
  fs::path reached;
  for (int links = 0; !parts.empty();) {
    const fs::path part = std::move(parts.front());
    parts.pop_front();
    if (part.has_root_directory() || part == "..") {
      reached = part == ".." ? reached.parent_path() : "";
    } else if (!part.empty() && part != ".") {
      std::error_code no_link;
      const fs::path target = fs::read_symlink(root / reached / part, no_link);
      if (no_link || ++links > kMostLinks) {
        reached /= part;
      } else {
        parts.insert(parts.begin(), target.begin(), target.end());
      }
    }
  }
  return root / reached;
}

}  // namespace

SearchPaths::Paths SearchPaths::of_binary(const fs::path& recorded,
                                          const format::BuildId& id) const {
  Paths paths;
  if (!sysroot.empty()) paths.push_back(resolve_in_root(sysroot, recorded));
  paths.push_back(recorded);
  for (const fs::path& folder : folders) {
    paths.push_back(folder / recorded.filename());
    paths.push_back(folder / recorded.relative_path());
    paths.push_back(folder / by_build_id(id, ""));
  }
  // perf keeps a copy of each binary that it has met, and of the vDSO.
  if (const char* home = getenv("HOME")) {
    paths.push_back(home / fs::path(".debug") / recorded.relative_path() / to_hex(id) /
                    (recorded == "[vdso]" ? "vdso" : "elf"));
  }
  return paths;
}

SearchPaths::Paths SearchPaths::of_debug_file(const fs::path& owner, const fs::path& name,
                                              const format::BuildId& id) const {
  const std::optional<fs::path> in_root = inside(sysroot, owner);
  const fs::path home = in_root.value_or(owner).parent_path();
  const auto in_folder = [&](const fs::path& folder) {
    return Paths{folder / by_build_id(id, ".debug"), folder / name.filename(),
                 folder / owner.filename(), folder / (home / name).relative_path()};
  };
  Paths paths;
  for (const fs::path& beside : {home / name, home / ".debug" / name})
    paths.push_back(in_root ? resolve_in_root(sysroot, beside) : beside);
  for (const fs::path& folder : folders)
    std::ranges::copy(in_folder(folder), std::back_inserter(paths));
  for (const fs::path& path : in_folder(kSystemDebugFolder)) {
    if (!sysroot.empty()) paths.push_back(resolve_in_root(sysroot, path));
    paths.push_back(path);
  }
  return paths;
}

}  // namespace ptmon::symbols
