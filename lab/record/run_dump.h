#pragma once

#include <filesystem>

#include "lab/proof.h"
#include "lab/run.h"

namespace ptmon::lab {

// Writes an ordinary dump into the folder and returns its path. Of the accesses it keeps those to
// memory that several threads used. `proof` may be null. Throws Error.
std::filesystem::path write_dump(const std::filesystem::path& folder, const Run& run,
                                 const Proof* proof);

}  // namespace ptmon::lab
