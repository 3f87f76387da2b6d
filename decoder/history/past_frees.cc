#include "decoder/history/past_frees.h"

#include "decoder/call_events.h"

namespace ptmon::decoder::history {

void add_past_frees(const Snapshot& snapshot, const Wanted& wanted,
                    std::vector<InferredAccess>& writes) {
  if (!wanted.cell.address || !wanted.type || wanted.is_on_stack) return;
  const uint64_t block = wanted.read.begin - static_cast<uint64_t>(wanted.type->offset);
  for (const Dump::PastFree& free : snapshot.dump().past_frees) {
    if (free.block != block || free.thread == wanted.reader || free.not_before > wanted.read_by)
      continue;
    const std::vector<uint64_t> stack = chain_of_call(snapshot, free.site, Op::kFree);
    const auto call = snapshot.point_at(stack[0]);
    if (!call || call->module.is_runtime) continue;
    const auto type = describe_pointee(
        *snapshot.binary_at(stack[0]), *call,
        call->function->values().before(call->index, format::kRdi).plus(wanted.type->offset), 1);
    if (type && field_of(*type) != field_of(*wanted.type)) continue;
    const InferredAccess access{
        .op = Op::kFree,
        .thread = free.thread,
        .site = snapshot.user_site(stack),
        .instruction = snapshot.site_at(stack[0]),
        .match = wanted.cell.address->is_guess ? Match::kAddressNow : Match::kAddress,
        .time = {free.not_before, free.not_after},
        .is_reused = true,
        .is_placed = false,
        .stack = snapshot.sites_at(stack)};
    if (std::ranges::none_of(writes, [&](const InferredAccess& known) {
          return known.op == Op::kFree && known.thread == access.thread &&
                 known.instruction == access.instruction;
        }))
      writes.push_back(access);
  }
}

}  // namespace ptmon::decoder::history
