// A dump's records, parsed and checked, but not yet interpreted.
#pragma once

#include <filesystem>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "common/format/dump.h"
#include "common/format/hardware.h"
#include "common/format/record_writer.h"
#include "decoder/dump/plan_probes.h"
#include "decoder/dump/probe_records.h"
#include "decoder/dump/range_index.h"

namespace ptmon::decoder {

struct Dump {
  struct Module {
    format::Module head;
    std::string path;
  };
  struct EventRun {
    uint64_t first_sequence = 0;
    std::vector<format::SyncEvent> events;
    uint64_t gap_ended_by = 0;  // see format::SyncEvents
  };
  struct Thread {
    format::Thread head;
    std::string name;
    std::vector<EventRun> runs;
    std::vector<format::BlockingCall> blocking_calls;
    uint64_t blocking_calls_lost = 0;
  };
  struct Hit {
    format::Hit head;
    std::vector<std::byte> stack;
  };
  struct LateHit {
    Hit hit;
    format::Watch watch;
  };
  struct Trace {
    format::Trace head;
    std::vector<uint8_t> bytes;
  };
  struct StartArgument {
    format::StartArgument head;
    std::vector<std::byte> bytes;
  };
  struct Memory {
    uint64_t address = 0;
    std::vector<std::byte> bytes;
  };
  // A free that the rings may have lost. It is the latest, or for a failure that recovery held up
  // one of the two latest, of this block by this thread at this site. The rings may hold it too,
  // and they may hold frees that are not among these.
  struct PastFree {
    uint64_t block = 0;
    uint64_t site = 0;  // the call's return address
    uint32_t thread = 0;
    uint64_t not_before = 0;
    uint64_t not_after = 0;
  };
  using Limit = format::Limit;

  std::string path;
  uint64_t expanded_bytes = 0;  // of its records, without any compression
  std::string damage;           // empty unless it was salvaged, and so may lack any record
  format::Process process;
  std::string program;
  std::vector<std::string> arguments;  // from argv[0] on; empty in an older dump
  uint32_t arguments_left_out = 0;     // at the end of a very long command line
  format::Cost cost;
  std::map<format::NoteKind, std::string> notes;
  std::vector<Module> modules;
  std::map<uint32_t, Thread> threads;
  bool has_blocking_calls = false;  // of any thread
  std::vector<format::Watch> watches;
  std::vector<Hit> hits;
  std::vector<format::Sample> samples;
  std::vector<Memory> memory;
  std::vector<format::ZeroMemory> zero_memory;
  RangeIndex memory_index;  // of `memory`, and with higher ids of `zero_memory`
  std::vector<uint32_t> cycle;
  std::vector<PastFree> past_frees;  // in no order
  std::vector<Limit> limits;         // a newer collector may write kinds that are not known here

  std::optional<format::TraceSetup> trace_setup;
  std::vector<format::ClockReading> clock;
  std::vector<format::TracePause> trace_pauses;
  std::map<uint32_t, Trace> traces;                   // by thread
  std::vector<Hit> creators;                          // with no watch
  std::map<uint32_t, StartArgument> start_arguments;  // by thread
  std::vector<format::PmuSample> pmu_samples;

  PlanProbes probes;

  std::optional<format::Recovery> recovery;
  std::string recovery_reason;
  std::vector<format::AwaitedRead> awaited_reads;
  std::vector<LateHit> late_hits;  // see rewind.h

  std::optional<probe_log::Records> hunt;

  [[nodiscard]] std::string note(format::NoteKind kind) const;
  [[nodiscard]] format::BuildId executable_id() const;

  // Copies what the dump holds from `address` on, and returns how much that was.
  size_t read_memory(uint64_t address, std::span<std::byte> into) const;
};

// All throw Error, with the name and the cause.
Dump read_dump(const std::filesystem::path& path);
Dump parse_dump(const std::string& name, format::Bytes contents,
                const format::Magic& magic = format::kDumpMagic);
// Takes whatever is intact of a truncated or corrupt dump.
Dump salvage_dump(const std::string& name, format::Bytes contents);

// A recovered failure is dumped after the process has gone on. This takes out of the dump what
// happened after the failure, so that it reads like any other, and keeps the later watchpoint hits
// apart. Other dumps are left as they are.
void rewind_to_failure(Dump& dump);

}  // namespace ptmon::decoder
