#pragma once

#include "decoder/events/object_table.h"

namespace ptmon::decoder {

// How and where the run failed, and what recovery did about it.
Failure outline_failure(Snapshot& snapshot, ObjectTable& objects);

// Adds the blamed thread's wait and a hunt's proof. It also notes in the Snapshot's limits what the
// dump lacks, and which of the failing thread's binaries are missing.
Failure describe_failure(Snapshot& snapshot, ObjectTable& objects);

}  // namespace ptmon::decoder
