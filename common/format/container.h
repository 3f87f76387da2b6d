// The framing that dumps, plans and control replies share. docs/formats.md is the reference.
//
//   file   := FileHeader record* end-record
//   record := RecordHeader head body checksum
//
// A head is a struct that may grow at its end: a reader zero-fills what an older writer left out
// and ignores what a newer one added. Unknown record types are skipped. In a dump of version 2 the
// records are gathered into compressed blocks (block.h).
#pragma once

#include <array>
#include <cstdint>

namespace ptmon::format {

using Magic = std::array<char, 8>;
inline constexpr Magic kDumpMagic{'P', 'T', 'M', 'O', 'N', 'D', 'M', 'P'};
inline constexpr Magic kPlanMagic{'P', 'T', 'M', 'O', 'N', 'P', 'L', 'N'};
inline constexpr Magic kReplyMagic{'P', 'T', 'M', 'O', 'N', 'C', 'T', 'L'};

// A version is added only for a change that an older reader would misread. A file has the lowest
// version that describes it, so a running library of an older release still reads a new plan.
inline constexpr uint32_t kPlainVersion = 1;
inline constexpr uint32_t kBlockVersion = 2;

constexpr uint32_t newest_version(const Magic& magic) {
  return magic == kDumpMagic ? kBlockVersion : kPlainVersion;
}

struct FileHeader {
  Magic magic;
  uint32_t version;
};

enum class RecordType : uint16_t {
  kEnd = 1,
  kProcess = 2,
  kCost = 3,
  kNote = 4,
  kModule = 5,
  kThread = 6,
  kSyncEvents = 7,
  kWatch = 8,
  kHit = 9,
  kSample = 10,
  kMemory = 11,
  kCycleMember = 12,
  kPlanProgram = 13,
  kPlanTarget = 14,
  kRecovery = 15,
  kAwaitedRead = 16,
  kTraceSetup = 17,
  kTracePause = 18,
  kTrace = 19,
  kPmuSample = 20,
  kCreator = 21,
  kStartArgument = 22,
  kBlockingCalls = 23,
  kHunt = 24,
  kProbedSites = 25,
  kCells = 26,
  kProbedAccesses = 27,
  kProof = 28,
  kProofStep = 29,
  kReversal = 30,
  kCompanion = 31,
  kFunction = 32,
  kFunctionVariable = 33,
  kCallValues = 34,
  kIsolation = 35,
  kPastFrees = 36,
  kLimit = 37,
  kArguments = 38,
  kZeroMemory = 39,
  kBlock = 40,
  kPlanVariable = 41,
  kPlanSite = 42,
  kProbeStatus = 43,
  kProbeSite = 44,
  kProbeContext = 45,
  kProbeTrail = 46,
  kProbePair = 47,
  kLastWriters = 48,
};

struct RecordHeader {
  RecordType type;
  uint16_t head_size;
  uint32_t body_size;
};

// XXH64, seed 0, of the header, head and body.
using Checksum = uint64_t;

}  // namespace ptmon::format
