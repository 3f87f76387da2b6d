#include "audit/file_code.h"

#include "common/x86/unwind_table.h"

namespace ptmon::audit {

std::optional<FileCode::FrameBase> FileCode::frame_base(uint64_t address) {
  const auto base = image_.unwind_table().frame_base(address);
  return base ? std::optional(FrameBase{base->reg, base->offset}) : std::nullopt;
}

std::optional<FileCode::Import> FileCode::import_in(uint64_t slot) {
  const std::string_view name = image_.import_in_slot(slot);
  if (name.empty()) return std::nullopt;
  return Import{name, image_.find_export(name).value_or(0)};
}

}  // namespace ptmon::audit
