#include "recovery/audit/file_code.h"

#include <gelf.h>

#include "recovery/dynamic_section.h"

namespace ptmon::audit {

FileCode::FileCode(const x86::Image& image) : image_(image) {
  GElf_Phdr segment;
  for (int i = 0; gelf_getphdr(image.elf(), i, &segment) != nullptr; ++i)
    segments_.push_back(segment);
}

std::optional<FileCode::Import> FileCode::import_in(uint64_t slot) {
  const std::string_view name = image_.import_in_slot(slot);
  if (name.empty()) return std::nullopt;
  const auto [version, is_new] = versions_.try_emplace(slot);
  if (is_new) {
    version->second =
        recovery::DynamicSection(*this, slot).import_in(slot).value_or(Import()).version;
  }
  return Import{name, image_.find_export(name).value_or(0), version->second};
}

}  // namespace ptmon::audit
