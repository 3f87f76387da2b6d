#include "decoder/addresses/recorded_calls.h"

#include <algorithm>
#include <map>

namespace ptmon::decoder::addresses {
namespace {

using format::SyncOp;
using Traced = std::span<const HookedCall* const>;
using Recorded = std::span<const Call* const>;

bool has_address(SyncOp op) {
  return (op >= SyncOp::kMutexLock && op <= SyncOp::kOnce) || op == SyncOp::kAlloc ||
         op == SyncOp::kFree || op == SyncOp::kMutexDestroy;
}

// Any other call may leave no record, as a failed attempt or a free of null does.
bool is_always_recorded(SyncOp op) {
  return op == SyncOp::kMutexUnlock || op == SyncOp::kRwUnlock || op == SyncOp::kSpinUnlock ||
         op == SyncOp::kCondSignal;
}

bool overlap(const HookedCall* traced, const Call* recorded) {
  return traced->time.overlaps(recorded->time);
}

void learn(const HookedCall& traced, const Call& recorded, Terms& terms) {
  const auto term = recorded.op == SyncOp::kAlloc ? traced.result : traced.argument;
  if (term) terms.equate(*term, Term::constant(recorded.object));
}

// Pairs traced calls and records of one site whose intervals overlap in a chain: one to one if they
// are equally many, all alike if every record names one object, and else by exact timestamps.
void match_cluster(Traced traced, Recorded recorded, uint64_t whole_since, Terms& terms) {
  if (traced.empty() || recorded.empty()) return;
  if (std::ranges::equal(traced, recorded, overlap)) {
    for (size_t i = 0; i < traced.size(); ++i) learn(*traced[i], *recorded[i], terms);
    return;
  }
  const bool is_unanimous =
      is_always_recorded(recorded[0]->op) && std::ranges::all_of(recorded, [&](const Call* call) {
        return call->object == recorded[0]->object;
      });
  for (const HookedCall* call : is_unanimous ? traced : Traced()) {
    if (call->result && call->time.begin > whole_since &&
        call->time.end <= recorded.back()->time.end)
      learn(*call, *recorded[0], terms);
  }
  for (const Call* call : recorded) {
    if (call->time.begin != call->time.end) continue;
    const auto first = std::ranges::partition_point(
        traced, [&](const HookedCall* other) { return other->time.precedes(call->time); });
    if (first != traced.end() && overlap(*first, call) &&
        (first + 1 == traced.end() || !overlap(first[1], call)))
      learn(**first, *call, terms);
  }
}

void match_site(Traced traced, Recorded recorded, uint64_t whole_since, Terms& terms) {
  while (!traced.empty() && !recorded.empty()) {
    uint64_t end = std::min(traced[0]->time.begin, recorded[0]->time.begin);
    size_t calls = 0;
    size_t records = 0;
    while (true) {
      if (calls < traced.size() && traced[calls]->time.begin <= end) {
        end = std::max(end, traced[calls++]->time.end);
      } else if (records < recorded.size() && recorded[records]->time.begin <= end) {
        end = std::max(end, recorded[records++]->time.end);
      } else {
        break;
      }
    }
    match_cluster(traced.first(calls), recorded.first(records), whole_since, terms);
    traced = traced.subspan(calls);
    recorded = recorded.subspan(records);
  }
}

}  // namespace

void learn_from_recorded_calls(const CallLog& log, ThreadId thread,
                               std::span<const HookedCall> traced, Terms& terms) {
  std::map<uint64_t, std::vector<const HookedCall*>> calls;
  for (const HookedCall& call : traced) calls[call.return_address].push_back(&call);
  std::map<std::pair<uint64_t, SyncOp>, std::vector<const Call*>> records;
  for (const Call& call : log.calls()) {
    if (call.thread == thread && has_address(call.op))
      records[{call.return_addresses[0], call.op}].push_back(&call);
  }
  for (const auto& [site, recorded] : records)
    match_site(calls[site.first], recorded, log.loss_of(thread).until, terms);
}

}  // namespace ptmon::decoder::addresses
