// Inference explains a first failure from one dump. Nothing was watching the racing variable then,
// so the dump has no accesses to it. It has only each thread's last lock, wait, thread and heap
// calls (the rings), the stacks and some memory. The binaries must supply the rest. Take this bug:
//
//   thread 1:  lock(&m); s = table[i]; unlock(&m); use(s->user->name);    // faults
//   thread 2:  lock(&m); s = table[i]; s->user = NULL; unlock(&m);
//
// 1. Reconstruct what each thread ran (paths/history.h). A recorded call pins the thread to one
//    call instruction at one time. Between two such waypoints the thread took some path of the
//    control-flow graph that makes no other recorded call. Code on every such path has run, and
//    code on some of them may have. Thread 2's store lies on every path from its lock to its
//    unlock.
// 2. Slice backward from the failure (failure_slice.h), through data and branches, to the reads of
//    shared memory that it depends on: `s->user`, and then `table[i]`. The stacks and the recorded
//    arguments give many of those reads an address (paths/values.h). The others have a type and
//    field.
// 3. Find the writes to each such variable, in every thread's past and near future
//    (paths/writes.h). Then slice on from those writes, since a bad value may have been copied on
//    its way.
// 4. Work out each variable's lock discipline (locksets/discipline.h): the lock that most accesses
//    in the code hold, here `m`, and the call stacks that lack it. This also finds writes that the
//    rings no longer show.
//
// Going from a failure back to its reads, and only from there to other threads, is the approach of
// ConSeq (Wei Zhang, "Improving Concurrent Software Reliability via an Effect-Oriented Approach",
// 2013). ConSeq starts from the places where a program could fail, and this from the one where it
// did.
//
// The result is no finding. It lists accesses, each with how sure it is to have run (Certainty) and
// to alias the variable (AliasMatch), and localizer/methods/first_failure judges them. Every stage
// may be wrong in either direction, but three rules hold. The Timeline is never changed, and what a
// trace or a watchpoint recorded overrules a guess (paths/recorded.h). Work is bounded by counts
// and not by time (paths/budget.h), so a dump gives the same answer on every machine unless the
// deadline is reached. A bound that cuts the search short is noted in the Snapshot's Limits.
//
// It runs offline, on the calling thread. Threads that work on different dumps share nothing here.
#pragma once

#include "analysis/locksets/summary.h"
#include "common/model/inference.h"
#include "decoder/events/object_table.h"

namespace ptmon::inference {

// For a healthy run, it gives only Inference::call_pairs. `summaries` is a cache that later dumps
// of the same builds can use again.
Inference infer(decoder::Snapshot& snapshot, decoder::ObjectTable& objects,
                locksets::SummariesByBuild& summaries, const Timeline& run);

}  // namespace ptmon::inference
