#pragma once

#include <string>

namespace ptmon::decoder {
class Snapshot;
}

namespace ptmon::decoder::perf {

struct Export {
  std::string recording;
  std::string vdso;  // perf would otherwise take that of the machine that it runs on
};

// A dump's Intel PT and PMU samples as a perf.data, which looks for the vDSO at the given path.
// Throws Error if the dump has neither.
Export export_dump(Snapshot& snapshot, const std::string& vdso_path);

}  // namespace ptmon::decoder::perf
