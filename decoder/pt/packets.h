// Intel PT at the level of packets, which needs no code.
#pragma once

#include <intel-pt.h>

#include <map>
#include <string>
#include <vector>

#include "decoder/pt/trace.h"

namespace ptmon::decoder::pt {

pt_config config_for(const Processor& processor, const Stream& stream);

// From one PSB to a later one. Each can be decoded without the others.
struct Segment {
  const Stream* stream = nullptr;
  uint64_t begin = 0;
  uint64_t end = 0;
  uint64_t address_at_end = 0;  // 0 at the end of the stream
};

// None if the stream has no PSB.
std::vector<Segment> split(const Processor& processor, const Stream& stream, uint64_t least_bytes);

// By the names that perf gives them.
void count_packets(const Processor& processor, const Segment& segment,
                   std::map<std::string, uint64_t>& counts);

}  // namespace ptmon::decoder::pt
