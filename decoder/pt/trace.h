// Raw Intel PT, and all that it takes to decode it.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "common/format/dump.h"
#include "common/format/hardware.h"
#include "common/model/interval.h"

namespace ptmon::decoder::pt {

using Processor = format::TraceProcessor;

// From the time-stamp counter to the clock of the other records.
struct Clock {
  // As the kernel converts it.
  uint64_t zero = 0;
  uint32_t multiplier = 0;  // 0 if there is no conversion
  uint8_t shift = 0;
  // If there are readings, times are interpolated between them, since the two clocks drift apart.
  std::vector<format::ClockReading> readings = {};

  // No conversion unless two of the readings differ.
  static Clock through(const std::vector<format::ClockReading>& readings);

  [[nodiscard]] uint64_t time_of(uint64_t tsc) const;
};

// Bytes that the processor wrote in one go, for one thread or on one CPU.
struct Stream {
  std::vector<uint8_t> bytes;
  std::optional<uint32_t> cpu;
  uint32_t tid = 0;
  uint64_t last_tsc = 0;  // after its end; packets hold only the low 56 bits
  bool follows_loss = false;
  bool has_wrapped = false;
};

struct Mapping {
  uint64_t time = 0;
  uint64_t address = 0;
  uint64_t size = 0;
  uint64_t file_offset = 0;
  std::string file;  // empty if the code is not to be had
  format::BuildId build_id = {};
};

// An address space, from a fork or an exec on.
struct Program {
  uint64_t since = 0;
  std::vector<Mapping> mappings;  // in order of time
};

struct Switch {
  uint64_t time = 0;
  uint32_t tid = 0;
};

struct Trace {
  Processor processor;
  Clock clock;
  std::vector<Stream> streams;
  std::vector<Interval> pauses;                       // of every stream
  std::map<uint32_t, uint32_t> process_of;            // by thread
  std::map<uint32_t, std::vector<Program>> programs;  // by process, in order of time
  std::map<uint32_t, std::vector<Switch>> switches;   // by CPU, in order of time
};

}  // namespace ptmon::decoder::pt
