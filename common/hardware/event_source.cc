#include "common/hardware/event_source.h"

#include <fcntl.h>

namespace ptmon::hardware {
namespace {

std::optional<uint64_t> parse_value(std::string_view text) {
  if (!text.starts_with("0x")) return os::parse_number(text, 10);
  text.remove_prefix(2);
  return os::parse_number(text, 16);
}

}  // namespace

os::Text<256> read_line(const char* path) {
  const os::Descriptor file(os::sys(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC));
  std::array<char, 255> buffer{};
  const long size = file.valid() ? os::sys(SYS_read, file.get(), buffer.data(), buffer.size()) : 0;
  return os::Text<256>() << os::trim({buffer.data(), static_cast<size_t>(std::max(size, 0L))});
}

EventSource::EventSource(std::string_view devices, std::string_view name) {
  folder_ << devices << "/" << name << "/";
  if (const auto type = os::parse_number(read("type").view(), 10)) type_ = *type;
}

os::Text<256> EventSource::read(std::string_view file, std::string_view more) const {
  os::Text<512> path = folder_;
  return read_line((path << file << more).c_str());
}

uint64_t EventSource::number(std::string_view file, int base) const {
  return os::parse_number(read(file).view(), base).value_or(0);
}

// A format is like "config1:0-7,32-35". The value's low bits go to the first range.
bool EventSource::set(os::EventCode& code, std::string_view field, uint64_t value) const {
  constexpr std::array<std::string_view, 3> kWords{"config", "config1", "config2"};
  const os::Text<256> format = read("format/", field);
  std::string_view ranges = format.view();
  const auto* name = std::find(kWords.begin(), kWords.end(), os::take_item(ranges, ':'));
  if (name == kWords.end() || ranges.empty()) return false;
  uint64_t& target = code.config[static_cast<size_t>(name - kWords.begin())];
  uint64_t word = target;
  while (!ranges.empty()) {
    std::string_view range = os::take_item(ranges, ',');
    const auto low = os::parse_number(os::take_item(range, '-'), 10);
    const auto high = range.empty() ? low : os::parse_number(range, 10);
    if (!low || !high || *high >= 64 || *low > *high) return false;
    for (uint64_t bit = *low; bit <= *high; ++bit, value >>= 1)
      word = (word & ~(uint64_t{1} << bit)) | (value & 1) << bit;
  }
  if (value == 0) target = word;
  return value == 0;
}

// An event is like "event=0xcd,umask=0x1,ldlat=3". A term without a value means 1.
std::optional<os::EventCode> EventSource::event(std::string_view name) const {
  const os::Text<256> description = read("events/", name);
  if (description.empty()) return std::nullopt;
  os::EventCode code = blank_event();
  for (std::string_view terms = description.view(); !terms.empty();) {
    std::string_view term = os::take_item(terms, ',');
    const std::string_view field = os::take_item(term, '=');
    const auto value = term.empty() ? 1 : parse_value(term);
    if (!value || !set(code, field, *value)) return std::nullopt;
  }
  return code;
}

}  // namespace ptmon::hardware
