// What the kernel says of a PMU in sysfs. Nothing in this folder allocates, except libpfm4.
#pragma once

#include <optional>
#include <string_view>

#include "common/os/sample_tap.h"
#include "common/os/text.h"

namespace ptmon::hardware {

inline constexpr std::string_view kDevices = "/sys/bus/event_source/devices";

// Without its newline. Empty if it cannot be read.
os::Text<256> read_line(const char* path);

class EventSource {
 public:
  EventSource(std::string_view devices, std::string_view name);

  [[nodiscard]] bool exists() const { return type_.has_value(); }
  [[nodiscard]] os::EventCode blank_event() const { return {.type = type_.value_or(0)}; }

  [[nodiscard]] os::Text<256> read(std::string_view file, std::string_view more = "") const;
  // 0 if the file is missing.
  [[nodiscard]] uint64_t number(std::string_view file, int base) const;

  // Puts a value where format/ says. False if there is no such field, or the value is too wide.
  bool set(os::EventCode& code, std::string_view field, uint64_t value) const;

  // One of events/.
  [[nodiscard]] std::optional<os::EventCode> event(std::string_view name) const;

 private:
  os::Text<512> folder_;
  std::optional<uint32_t> type_;
};

}  // namespace ptmon::hardware
