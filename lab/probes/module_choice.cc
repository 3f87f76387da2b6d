#include "lab/probes/module_choice.h"

#include "common/binary/runtime.h"
#include "common/error.h"

namespace ptmon::lab {
namespace {

namespace fs = std::filesystem;

bool matches(const std::string& request, const fs::path& name, const fs::path& path) {
  if (request.find('/') != request.npos) {
    std::error_code error;
    return fs::equivalent(request, path, error);
  }
  return name.filename().string().starts_with(request) ||
         path.filename().string().starts_with(request);
}

}  // namespace

ModuleChoice::ModuleChoice(std::vector<std::string> names) {
  for (std::string& name : names) {
    if (name.empty()) throw Error("a module's name is empty; give a path, or a name such as libz");
    if (x86::runtime_part_of(name) == x86::RuntimePart::kCLibrary) {
      throw Error("cannot probe " + name +
                  ": the probes themselves run on libc and the loader. Leave it out; calls of "
                  "libc's memory and string routines are traced anyway");
    }
    requests_.push_back({std::move(name)});
  }
}

bool ModuleChoice::wants(const fs::path& name, const fs::path& path, format::ModuleRole role) {
  const bool is_executable = role == format::ModuleRole::kExecutable;
  if (!is_executable && role != format::ModuleRole::kLibrary) return false;
  const x86::RuntimePart part = x86::runtime_part_of(path.native());
  if (part == x86::RuntimePart::kCLibrary) return false;
  bool is_wanted = is_executable || (part == x86::RuntimePart::kNotRuntime &&
                                     !x86::is_shared_by_system(path.native()));
  for (Request& request : requests_) {
    if (matches(request.text, name, path)) is_wanted = request.is_matched = true;
  }
  return is_wanted;
}

std::vector<std::string> ModuleChoice::unmatched() const {
  std::vector<std::string> names;
  for (const Request& request : requests_) {
    if (!request.is_matched) names.push_back(request.text);
  }
  return names;
}

}  // namespace ptmon::lab
