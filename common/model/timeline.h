// A Timeline is what one run recorded, as plain data. Every source reduces to events with a thread,
// a site, an object and a time interval, so a method never asks which source an event came from. It
// asks what the sources covered (sources.h).
//
// Times are intervals, because most recorded calls have no timestamp of their own. Two events of
// different threads are ordered only if their intervals do not overlap. Guesses are kept apart, in
// inference.h. Sites and locations are numbers in a Catalog, which several Timelines share.
#pragma once

#include "common/model/calls.h"
#include "common/model/failure.h"
#include "common/model/limits.h"
#include "common/model/path.h"
#include "common/model/probe_history.h"
#include "common/model/sources.h"

namespace ptmon {

struct Thread {
  ThreadId number = 0;
  uint32_t tid = 0;
  std::string name;
  bool ended = false;
  uint64_t events_lost = 0;
  std::vector<SiteId> stack;  // innermost first
};

struct Timeline {
  std::string dump;
  std::string program;
  format::BuildId build_id;
  format::Process process;
  format::Cost cost;
  std::vector<std::string> notes;
  std::vector<std::string> arguments;  // from argv[0] on; empty if the dump lacks any of them
  std::vector<Limit> limits;           // that the dump or its decoding has reached

  std::vector<Thread> threads;
  std::vector<Object> objects;
  std::vector<Event> events;  // sorted by the ends of their intervals
  std::vector<EventDetail> details;
  std::vector<Watch> watches;
  ProbeHistory probes;
  CallTable calls;
  std::vector<Sample> samples;
  std::optional<BranchTrace> trace;
  AddressRecovery address_recovery;
  std::vector<std::string> missing_binaries;  // of a perf.data
  bool is_recording = false;
  bool is_outline = false;    // see Decoder::outline
  bool is_hunted = false;     // a hunt chose its order, and probes saw its accesses
  uint64_t companion_of = 0;  // the id of the failed run that it was made for comparison with

  // From this time on, no lock, wait or heap call is missing.
  uint64_t calls_whole_since = 0;

  std::optional<Failure> failure;

  // Throws InternalError unless the lists are sorted and every index has its entry.
  void check_invariants() const;

  [[nodiscard]] bool was_recovered() const {
    return failure && failure->recovery &&
           failure->recovery->record.outcome == format::Outcome::kRecovered;
  }
};

}  // namespace ptmon
