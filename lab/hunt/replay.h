// The replay file, which a hunt stores beside its dumps, and `ptmon replay`, which runs it.
#pragma once

#include "lab/confirm/trials.h"

namespace ptmon::lab {

struct ReplayFile {
  Subject subject;
  std::vector<LoadedModule> modules;  // of each only the number, path, build id and is_probed
  std::set<SiteKey> shared_sites;
  Timing timing;
  Schedule schedule;
  Outcome outcome;  // only the ending and the code
};

// Both throw Error.
void write_replay_file(const std::filesystem::path& folder, const ReplayFile& stored);
ReplayFile read_replay_file(const std::filesystem::path& folder);

struct Replayed {
  Outcome outcome;
  bool is_reproduced = false;
  std::string output;  // the program's
  std::string errors;
};

// Both run the stored schedule again, and throw what Runner throws.
Replayed replay(const ReplayFile& stored, const std::filesystem::path& library);
// Returns when the debugger has ended.
void replay_in_debugger(const ReplayFile& stored, const std::filesystem::path& library,
                        const std::vector<std::string>& debugger);

}  // namespace ptmon::lab
