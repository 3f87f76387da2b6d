#pragma once

#include "collector/state/process.h"
#include "common/format/dump.h"
#include "common/os/text.h"

namespace ptmon::collector {

using DumpName = os::Text<256>;

// PROGRAM-TIME-PID-RUN-NUMBER.VERDICT.ptdump. Containers repeat pids, and may share a folder, hence
// the run id. Signal-safe.
inline DumpName name_dump(uint32_t number, std::string_view verdict) {
  std::string_view program = os::file_name(process.executable.view());
  program = {program.data(), std::min<size_t>(program.size(), 100)};
  DumpName name;
  name << program << "-" << os::read_clock(CLOCK_REALTIME) / os::kSecond << "-" << process.pid
       << "-" << process.run_id % 100'000 << "-" << number << "." << verdict << format::kDumpSuffix;
  return name;
}

}  // namespace ptmon::collector
