// Chooses the folder and the name of a dump. Signal-safe, apart from check_dump_folder.
#pragma once

#include "collector/host/process.h"
#include "common/format/dump.h"
#include "common/os/dump_folder.h"
#include "common/os/text.h"

namespace ptmon::collector {

using DumpName = os::Text<256>;

// PROGRAM-TIME-PID-RUN-NUMBER.VERDICT.ptdump. Containers repeat pids, and may share a folder, hence
// the run id. Signal-safe.
inline DumpName name_dump(uint32_t number, std::string_view verdict) {
  std::string_view program = os::file_name(process.executable.view());
  program = {program.data(), std::min<size_t>(program.size(), 100)};
  DumpName name;
  name << program << "-" << os::read_clock(CLOCK_REALTIME) / os::kSecond << "-" << this_run.pid
       << "-" << this_run.id % 100'000 << "-" << number << "." << verdict << format::kDumpSuffix;
  return name;
}

// The preferred folder is PTMON_DIR, or the user's default folder if that variable is not set.
void name_preferred_folder(os::Path& path);
os::Descriptor open_preferred_folder(bool create);

// Each is 0 if that folder was of use, or was not tried.
struct FolderErrors {
  int configured = 0;
  int by_default = 0;
};

// Calls `use` with the descriptor of PTMON_DIR, and if that is not set or `use` returns an error
// number, with that of the default folder. `path` names the folder of the latest call.
template <typename Use>
FolderErrors use_dump_folder(os::Path& path, bool create, Use use) {
  name_preferred_folder(path);
  const int error = use(open_preferred_folder(create));
  if (process.options.folder.empty() || error == 0) return {.by_default = error};
  os::append_default_folder(path.clear());
  return {error, use(os::open_default_folder(create))};
}

// Says on standard error if the process, as it is now, could not write dumps where it should. That
// is better known at its start than after its crash. It creates nothing that stays.
void check_dump_folder();

}  // namespace ptmon::collector
