#pragma once

#include <filesystem>

#include "lab/proof.h"
#include "lab/run.h"

namespace ptmon::lab {

uint64_t new_run_id();

// What a dump says about its run.
struct Annex {
  const Proof* proof = nullptr;
  const Isolation* isolation = nullptr;
  uint64_t run_id = new_run_id();
  uint64_t companion_of = 0;  // a run's id
};

// Writes an ordinary dump into the folder and returns its path. Of the accesses it keeps those to
// memory that several threads used. Throws Error.
std::filesystem::path write_dump(const std::filesystem::path& folder, const Run& run,
                                 const Annex& annex = {});

}  // namespace ptmon::lab
