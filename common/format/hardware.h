// The records of a dump that hold Intel PT and PMU samples. The rules of dump.h apply.
#pragma once

#include <array>
#include <cstdint>

#include "common/format/container.h"
#include "common/format/registers.h"

namespace ptmon::format {

// What a decoder must know of the processor that wrote a trace.
struct TraceProcessor {
  uint16_t family = 0;  // 0 if it is not known
  uint8_t model = 0;
  uint8_t stepping = 0;
  uint8_t mtc_period = 0;
  uint8_t nominal_ratio = 0;
  uint8_t has_mtc = 0;
  uint8_t has_cyc = 0;
  uint32_t tsc_per_ctc_numerator = 0;
  uint32_t tsc_per_ctc_denominator = 0;
};

struct ClockReading {
  uint64_t tsc = 0;
  uint64_t time = 0;
};

// Body: ClockReadings, in order. The last was taken after the traces had stopped.
struct TraceSetup {
  static constexpr RecordType kType = RecordType::kTraceSetup;
  TraceProcessor processor;
  Registers registers;  // of the thread whose failure stopped the traces, at that failure
  uint64_t stopped_at = 0;
  uint32_t failed_thread = 0;
  uint8_t is_filtered = 0;
  std::array<uint8_t, 3> unused{};
};
static_assert(sizeof(TraceSetup) == 176);

// An earlier time in which no thread was traced. The packets do not show it.
struct TracePause {
  static constexpr RecordType kType = RecordType::kTracePause;
  uint64_t begin = 0;
  uint64_t end = 0;
};

// Body: packets. A thread's records are consecutive pieces of its ring, oldest first.
struct Trace {
  static constexpr RecordType kType = RecordType::kTrace;
  uint64_t began_at = 0;  // 0 if the thread ran none of the program's code before
  uint32_t thread = 0;
  uint8_t has_wrapped = 0;
  std::array<uint8_t, 3> unused{};
};
static_assert(sizeof(Trace) == 16);

// A traced thread as it starts another, between two times. What it hands over was often allocated
// before the trace began. Body: the stack, from the stack pointer up.
struct Creator {
  static constexpr RecordType kType = RecordType::kCreator;
  Registers registers;
  uint64_t begin = 0;
  uint64_t end = 0;
  uint32_t thread = 0;
  uint32_t unused = 0;
};
static_assert(sizeof(Creator) == 168);

enum class SampledOp : uint8_t { kUnknown = 0, kLoad = 1, kStore = 2 };

struct PmuSample {
  static constexpr RecordType kType = RecordType::kPmuSample;
  Registers registers;  // only of a cycle sample, which has no address
  uint64_t time = 0;
  uint64_t instruction = 0;
  uint64_t address = 0;
  uint64_t weight = 0;
  uint32_t thread = 0;
  SampledOp op = SampledOp::kUnknown;
  uint8_t is_contended = 0;  // another core had modified the line
  uint16_t unused = 0;
};
static_assert(sizeof(PmuSample) == 184);

}  // namespace ptmon::format
