#include "collector/probes/mappings.h"

#include <algorithm>

#include "common/os/syscall.h"
#include "common/os/text.h"

namespace ptmon::collector {

Mappings Mappings::read() {
  Mappings mappings;
  const os::Descriptor file(
      os::sys(SYS_openat, AT_FDCWD, "/proc/thread-self/maps", O_RDONLY | O_CLOEXEC));
  std::array<char, os::kPageSize> buffer{};
  std::string text;
  for (long size = 0; (size = os::sys(SYS_read, file.get(), buffer.data(), buffer.size())) > 0;) {
    text.append(buffer.data(), static_cast<size_t>(size));
    size_t begin = 0;
    for (size_t end = 0; (end = text.find('\n', begin)) != text.npos; begin = end + 1)
      mappings.add(std::string_view(text).substr(begin, end - begin));
    text.erase(0, begin);
  }
  return mappings;
}

// A line is "BEGIN-END PERMISSIONS OFFSET DEVICE INODE PATH".
void Mappings::add(std::string_view line) {
  Mapping mapping;
  mapping.begin = os::parse_number(os::take_item(line, '-'), 16).value_or(0);
  mapping.end = os::parse_number(os::take_item(line, ' '), 16).value_or(0);
  mapping.is_plain_code = os::take_item(line, ' ') == "r-xp";
  os::take_item(line, ' ');
  const std::string_view device = os::take_item(line, ' ');
  if (const std::string_view inode = os::take_item(line, ' '); inode != "0")
    mapping.file.append(device).append(" ").append(inode);
  if (mapping.is_plain_code || !mapping.file.empty()) mappings_.push_back(std::move(mapping));
}

const Mappings::Mapping* Mappings::find(uintptr_t address) const {
  const auto found = std::ranges::upper_bound(mappings_, address, {}, &Mapping::end);
  return found != mappings_.end() && found->begin <= address ? &*found : nullptr;
}

bool Mappings::is_plain_code(uintptr_t begin, uintptr_t end) const {
  for (const Mapping* mapping = nullptr; begin < end; begin = mapping->end) {
    mapping = find(begin);
    if (mapping == nullptr || !mapping->is_plain_code) return false;
  }
  return true;
}

std::string_view Mappings::file_at(uintptr_t address) const {
  const Mapping* mapping = find(address);
  return mapping != nullptr ? std::string_view(mapping->file) : std::string_view();
}

}  // namespace ptmon::collector
