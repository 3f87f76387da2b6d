#include "localizer/inference/paths/past_frees.h"

#include "decoder/events/call_events.h"

namespace ptmon::inference::paths {
namespace {

// Whether the pointer that the code gives to free has the type that holds the variable.
enum class Fit { kOtherType, kUntyped, kSameType };

struct FreeSite {
  std::vector<uint64_t> stack;
  Fit fit = Fit::kOtherType;
  const decoder::Dump::PastFree* latest = nullptr;  // of any block
};

FreeSite examine_site(const decoder::Snapshot& snapshot, uint64_t return_address,
                      const WriteQuery& query) {
  FreeSite site{decoder::chain_of_call(snapshot, return_address, Op::kFree)};
  const auto call = snapshot.point_at(site.stack[0]);
  if (!call || call->module.is_runtime) return site;
  const x86::Value block = call->function->values().before(call->index, format::kRdi);
  const auto type = symbols::describe_pointee(*snapshot.binary_at(site.stack[0]), *call,
                                              block.plus(query.offset), 1);
  if (!type || !query.type) site.fit = Fit::kUntyped;
  if (type && query.type && field_of(*type) == field_of(*query.type)) site.fit = Fit::kSameType;
  return site;
}

InferredAccess access_of(const decoder::Snapshot& snapshot, const decoder::Dump::PastFree& free,
                         const FreeSite& site, AliasMatch match) {
  return {.op = Op::kFree,
          .thread = free.thread,
          .site = snapshot.user_site(site.stack),
          .instruction = snapshot.site_at(site.stack[0]),
          .match = match,
          .time = {free.not_before, free.not_after},
          .is_reused = true,
          .is_placed = false,
          .stack = snapshot.sites_at(site.stack)};
}

}  // namespace

void add_past_frees(const decoder::Snapshot& snapshot, const WriteQuery& query,
                    std::vector<InferredAccess>& writes) {
  if ((query.type && query.type->is_in_named_variable) || query.is_on_stack) return;
  // Without a type, only the time can tell this block from earlier ones at its address.
  const decoder::Block* life = snapshot.calls().block_at(query.read.begin, query.read_by);
  if (!query.type && life == nullptr) return;
  const uint64_t since = query.type ? 0 : life->allocated_at;
  const uint64_t block = query.read.begin - static_cast<uint64_t>(query.offset);
  std::map<uint64_t, FreeSite> sites;
  for (const decoder::Dump::PastFree& free : snapshot.dump().past_frees) {
    if (free.thread == query.reader || free.not_before > query.read_by || free.not_before < since)
      continue;
    const auto [entry, is_new] = sites.try_emplace(free.site);
    FreeSite& site = entry->second;
    if (is_new) site = examine_site(snapshot, free.site, query);
    if (site.latest == nullptr || site.latest->not_before < free.not_before) site.latest = &free;
    if (!query.cell.address || free.block != block || site.fit == Fit::kOtherType) continue;
    const InferredAccess access = access_of(snapshot, free, site, match_by(query.cell.address));
    if (std::ranges::none_of(writes, [&](const InferredAccess& known) {
          return known.op == Op::kFree && known.thread == access.thread &&
                 known.instruction == access.instruction;
        }))
      writes.push_back(access);
  }
  for (const auto& [address, site] : sites) {
    if (site.fit == Fit::kSameType)
      writes.push_back(access_of(snapshot, *site.latest, site, AliasMatch::kOtherObject));
  }
}

std::optional<x86::Point> last_free_of(const decoder::Snapshot& snapshot, const WriteQuery& query) {
  const decoder::Dump::PastFree* last = nullptr;
  for (const decoder::Dump::PastFree& free : snapshot.dump().past_frees) {
    if (free.block + static_cast<uint64_t>(query.offset) == query.read.begin &&
        free.not_before <= query.read_by && (last == nullptr || last->not_before < free.not_before))
      last = &free;
  }
  if (last == nullptr) return std::nullopt;
  return snapshot.point_at(decoder::chain_of_call(snapshot, last->site, Op::kFree)[0]);
}

}  // namespace ptmon::inference::paths
