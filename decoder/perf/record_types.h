// The records and header sections that perf adds to the kernel's.
#pragma once

#include <cstdint>

namespace ptmon::decoder::perf {

inline constexpr uint64_t kMagic = 0x32454c4946524550;  // "PERFILE2"
inline constexpr uint64_t kPipedHeaderBytes = 16;
inline constexpr uint64_t kFileHeaderBytes = 104;

enum ToolRecord : uint32_t {
  kAttributes = 64,
  kTracingData = 66,
  kBuildId = 67,
  kAuxInfo = 70,
  kAuxTrace = 71,
  kFeature = 80,
  kCompressed = 81,
  kCompressed2 = 83,
};

enum Feature : unsigned { kBuildIds = 2, kCpuId = 9 };

inline constexpr uint32_t kIntelPt = 1;

// The words of Intel PT's kAuxInfo record.
enum PtInfo : unsigned {
  kPmuType,
  kTimeShift,
  kTimeMultiplier,
  kTimeZero,
  kHasTimeZero,
  kTscBit,
  kNoReturnCompressionBit,
  kSwitchEvents,
  kIsSnapshot,
  kIsPerCpu,
  kMtcBit,
  kMtcPeriodBits,
  kTscPerCtcNumerator,
  kTscPerCtcDenominator,
  kCycBit,
  kNominalRatio,
  kFilterLength,
  kPtInfoWords,
};

}  // namespace ptmon::decoder::perf
