#include "lab/probes/module_choice.h"

#include <algorithm>
#include <array>

#include "common/error.h"
#include "common/os/text.h"

namespace ptmon::lab {
namespace {

namespace fs = std::filesystem;

// The library's own code runs on these.
bool is_foundation(std::string_view file) {
  constexpr std::array kPrefixes{"libc.",      "libc-2", "ld-linux",   "ld-2.",       "ld.so",
                                 "libpthread", "libdl.", "linux-vdso", "libptmon-lab"};
  return file == "libc" || file == "ld" || file == "ld-" ||
         std::any_of(kPrefixes.begin(), kPrefixes.end(),
                     [&](const char* prefix) { return file.starts_with(prefix); });
}

bool is_in_system_folder(const std::string& path) {
  constexpr std::array kFolders{"/lib/",       "/lib64/",       "/usr/lib/",
                                "/usr/lib64/", "/usr/libexec/", "/nix/store/"};
  return std::any_of(kFolders.begin(), kFolders.end(),
                     [&](const char* folder) { return path.starts_with(folder); });
}

bool matches(const std::string& wish, const fs::path& name, const fs::path& path) {
  if (wish.find('/') != wish.npos) {
    std::error_code error;
    return fs::equivalent(wish, path, error);
  }
  return name.filename().string().starts_with(wish) || path.filename().string().starts_with(wish);
}

}  // namespace

ModuleChoice::ModuleChoice(std::vector<std::string> names) {
  for (std::string& name : names) {
    if (name.empty()) throw Error("a module's name is empty; give a path, or a name such as libz");
    if (is_foundation(os::file_name(name))) {
      throw Error("cannot probe " + name +
                  ": the probes themselves run on libc and the loader. Leave it out; calls of "
                  "libc's memory and string routines are traced anyway");
    }
    wishes_.push_back({std::move(name)});
  }
}

bool ModuleChoice::wants(const fs::path& name, const fs::path& path, format::ModuleRole role) {
  const bool is_executable = role == format::ModuleRole::kExecutable;
  if (!is_executable && role != format::ModuleRole::kLibrary) return false;
  if (is_foundation(path.filename().string())) return false;
  bool is_wanted = is_executable || !is_in_system_folder(path);
  for (Wish& wish : wishes_) {
    if (matches(wish.text, name, path)) is_wanted = wish.is_matched = true;
  }
  return is_wanted;
}

std::vector<std::string> ModuleChoice::unmatched() const {
  std::vector<std::string> names;
  for (const Wish& wish : wishes_) {
    if (!wish.is_matched) names.push_back(wish.text);
  }
  return names;
}

}  // namespace ptmon::lab
