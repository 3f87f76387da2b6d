// Works out which write a probed access has met. The entry that it found in the table of last
// writers usually says so. But the table is not changed in one step with the memory, and some
// writers have no probe, so the entry's value is checked against the value that was read.
#pragma once

#include "decoder/dump/plan_probes.h"

namespace ptmon::decoder {

struct LastWriter {
  // Nothing if no probed write is known to have left the value. Its sequence is 0 if no more than
  // its thread, its context and its flags are known.
  std::optional<format::Accessor> writer;
  // The entry's write, if it came only after the read.
  std::optional<format::Accessor> next_writer;
};

LastWriter last_writer_of(const PlanProbes& probes, const format::ProbeRecord& record);

}  // namespace ptmon::decoder
