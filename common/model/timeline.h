// What one run did, as plain data. Every source reduces to this, and methods never ask which.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/format/dump.h"
#include "common/format/hunt.h"
#include "common/model/calls.h"
#include "common/model/event.h"
#include "common/model/limits.h"
#include "common/model/path.h"

namespace ptmon {

enum class ObjectKind : uint8_t { kMemory, kBlock, kLock, kCondition, kThread };

// Something at one address in this run. For a thread, the address is its number. For memory
// that a trace shows, it is 0 if it could not be recovered.
struct Object {
  ObjectKind kind = ObjectKind::kMemory;
  LocationId location = kNoLocation;
  uint64_t address = 0;
  uint64_t size = 0;

  [[nodiscard]] bool overlaps(uint64_t begin, uint64_t length) const {
    return begin < address + size && address < begin + length;
  }
};

// What is known of some events beyond their sites. Events that are alike in it share one.
struct EventDetail {
  std::vector<SiteId> stack;  // innermost first
  std::optional<uint64_t> value = {};
};

// What the run could see: the accesses to one object, or those by one instruction, for a time.
struct Watch {
  ObjectId object = kNoObject;
  SiteId instruction = kNoSite;
  Interval time;
  uint64_t hits = 0;
  bool planned = false;
  bool sees_reads = true;
  bool sees_all_threads = true;
  bool from_start = false;  // no other thread could have made an earlier access
  bool cut_short = false;
  bool is_traced = false;  // and not caught by a debug register
};

struct Thread {
  ThreadId number = 0;
  uint32_t tid = 0;
  std::string name;
  bool ended = false;
  uint64_t events_lost = 0;
  std::vector<SiteId> stack;  // innermost first
};

// A thread that is blocked at the dump.
struct Wait {
  ThreadId thread = 0;
  Op op = Op::kLock;
  ObjectId object = 0;
  SiteId site = kNoSite;
};

// A write to a location that fed the failure, made while the rolled-back thread waited.
struct LateWrite {
  SiteId read = kNoSite;  // the instruction, which may lie in a library routine
  SiteId write = kNoSite;
  LocationId location = kNoLocation;
  ThreadId thread = 0;
  uint64_t time = 0;
  std::vector<SiteId> write_stack = {};
};

struct Recovery {
  format::Recovery record;
  std::string reason;  // why it refused or gave up
  SiteId point = kNoSite;
  SiteId culprit = kNoSite;
  std::vector<LateWrite> late_writes;
};

// An order that a hunt forced to make the run fail, and reversed to make it pass.
struct Proof {
  struct Step {
    Op op = Op::kRead;
    ThreadId thread = 0;
    SiteId site = kNoSite;
    LocationId location = kNoLocation;
    uint64_t time = format::kForever;  // if it never ran
    format::Part part = format::Part::kRacing;
    std::vector<SiteId> stack = {};
    std::optional<uint64_t> value = {};
  };

  format::Proof record;
  std::string found_by;
  std::vector<Step> steps;  // in the failing order
  std::vector<format::Reversal> reversals;
};

// What execution suppression has traced the failure to.
struct Isolation {
  format::Isolation record;
  std::vector<Proof::Step> steps;  // none if there is a Proof
};

struct Failure {
  std::string symptom;
  std::string detail;
  ThreadId thread = 0;
  SiteId site = kNoSite;
  std::string routine = {};        // of the runtime, if the program had called one when it failed
  std::vector<SiteId> stack = {};  // innermost first
  bool is_inside_free = false;
  bool is_inside_allocation = false;  // and not by throwing
  bool is_hang = false;
  std::optional<Wait> wait = {};          // in which `thread` is blocked
  std::vector<Wait> cycle;                // each waits for the next
  std::optional<Recovery> recovery = {};  // if it was considered
  std::optional<Proof> proof = {};
  std::optional<Isolation> isolation = {};
};

// One from a PMU. If it has a data address, it is among the events as well.
struct Sample {
  uint64_t time = 0;
  uint64_t instruction = 0;
  uint64_t address = 0;
  uint64_t weight = 0;  // for a load, its latency in cycles
  ThreadId thread = 0;
  SiteId site = kNoSite;
  bool is_store = false;
  bool is_contended = false;  // another core had modified the line
};

// How much of a branch trace has data addresses. The accesses are the program's, outside its
// stacks.
struct AddressRecovery {
  uint64_t instructions = 0;
  uint64_t accesses = 0;
  uint64_t with_address = 0;
};

// A SiteId or LocationId that is added anywhere below needs a line in renumber.cc.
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
  std::vector<Event> events;  // by the ends of their intervals
  std::vector<EventDetail> details;
  std::vector<Watch> watches;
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

  [[nodiscard]] bool was_recovered() const {
    return failure && failure->recovery &&
           failure->recovery->record.outcome == format::Outcome::kRecovered;
  }
};

}  // namespace ptmon
