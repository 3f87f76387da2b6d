#pragma once

#include "common/model/timeline.h"
#include "decoder/perf/recording.h"
#include "decoder/pt/decode.h"
#include "decoder/snapshot/binaries.h"

namespace ptmon::decoder::perf {

// One Timeline, with the threads of every process that has a sample or a trace.
Timeline import_recording(Recording recording, Binaries& binaries, Catalog& catalog,
                          const pt::Limits& limits);

}  // namespace ptmon::decoder::perf
