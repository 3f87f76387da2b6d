// Writes a run as an ordinary dump, so that the decoder and the localizer need to know nothing of
// the lab. The records are those of common/format/hunt.h. Accesses to memory that only one thread
// used are left out (sharing.h). What else is dropped for size is counted in the dump
// (trace_records.h), so a reader knows since when the trace is whole. Runs in the driver.
#pragma once

#include <filesystem>

#include "lab/model/proof.h"
#include "lab/model/run.h"

namespace ptmon::lab {

uint64_t new_run_id();

// What a dump says about its run.
struct DumpExtras {
  const Proof* proof = nullptr;
  const Isolation* isolation = nullptr;
  uint64_t run_id = new_run_id();
  uint64_t companion_of = 0;  // a run's id
};

// Returns the path of the new dump in the folder. Throws Error.
std::filesystem::path write_dump(const std::filesystem::path& folder, const Run& run,
                                 const DumpExtras& extras = {});

}  // namespace ptmon::lab
