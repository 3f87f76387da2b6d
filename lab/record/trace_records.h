// A run's events as the records of a dump, within a budget.
#pragma once

#include "common/format/hunt.h"
#include "common/format/record_writer.h"
#include "lab/model/proof.h"
#include "lab/model/run.h"

namespace ptmon::lab {

// How many records a dump may have, of 32 bytes each. The earliest are dropped first.
struct TraceBudget {
  size_t accesses = 2'000'000;
  size_t calls = 1'000'000;
};

struct TraceRecords {
  struct Calls {
    std::vector<format::SyncEvent> early;  // those kept from before a gap
    uint64_t dropped = 0;
    std::vector<format::SyncEvent> latest;
  };

  format::Hunt head;
  std::vector<uint64_t> sites;
  std::vector<format::Cell> cells;
  std::vector<format::ProbedAccess> accesses;
  std::vector<Calls> calls;  // thread n is at n - 1

  // The Hunt record must come first.
  void write(format::RecordWriter& writer) const;
};

TraceRecords select_records(const Run& run, const Proof* proof, const TraceBudget& budget = {});

// kNone for an access, and for a call that dumps have no record of.
format::SyncOp sync_op_of(Action action);

}  // namespace ptmon::lab
