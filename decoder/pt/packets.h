// Intel PT at the level of packets, which needs no code.
#pragma once

#include <intel-pt.h>

#include <map>
#include <span>
#include <string>
#include <vector>

#include "decoder/pt/trace.h"

namespace ptmon::decoder::pt {

pt_config config_for(const Processor& processor, std::span<const uint8_t> bytes);

// From one PSB to a later one. Each can be decoded without the others.
struct Segment {
  const Stream* stream = nullptr;
  uint64_t begin = 0;
  uint64_t end = 0;
  uint64_t address_at_end = 0;  // 0 at the end of the stream
};

// None if the stream has no PSB.
std::vector<Segment> split(const Processor& processor, const Stream& stream, uint64_t least_bytes);

// libipt's decoders report no time while tracing is off. But the first MTC packet after it went off
// is the only close bound for the instructions before a long sleep.
struct Departure {
  uint64_t offset;       // of the TIP.PGD, in the segment
  uint32_t mtc_periods;  // from the timing packet before it to the next MTC; 0 if none came
};

struct Scan {
  std::vector<Departure> departures;
  // The segment and a little more, with padding for each CYC packet; empty if it has none. libipt
  // turns cycles into time by a rate that it estimates, and can overshoot by milliseconds.
  std::vector<uint8_t> without_cycles;
};

// Adds to `counts`, by the names that perf gives the packets.
Scan scan_packets(const Processor& processor, const Segment& segment,
                  std::map<std::string, uint64_t>& counts);

}  // namespace ptmon::decoder::pt
