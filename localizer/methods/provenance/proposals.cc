#include "localizer/methods/provenance/proposals.h"

#include <algorithm>
#include <set>

#include "localizer/evidence/thread_order.h"
#include "localizer/methods/provenance/method.h"

namespace ptmon::localizer {
namespace provenance {
namespace {

using format::Accessor;

// A probe logs the innermost lock, and a digest of all. Where two digests may share a further lock,
// each access gets one that has no name, and so may be any.
std::optional<std::vector<HeldLock>> locks_of(const Part& part, std::span<const Part> all) {
  const Accessor& record = part.access.record;
  if (record.sequence == 0) return std::nullopt;
  std::vector<HeldLock> locks;
  if (record.locks == 0) return locks;
  locks.push_back({.address = record.lock,
                   .section = part.section,
                   .is_shared = record.has(Accessor::kIsShared)});
  const bool shares_outer_lock = std::ranges::any_of(all, [&](const Part& other) {
    return other.access.thread != part.access.thread && other.access.record.lock != record.lock &&
           record.shares_lock_with(other.access.record);
  });
  if (shares_outer_lock) locks.emplace_back();
  return locks;
}

}  // namespace

Finding finding_of(const AnalyzedRun& run, Pattern pattern, std::span<const Part> parts,
                   Origin origin) {
  std::vector<Access> accesses;
  uint64_t time = 0;
  for (const Part& part : parts) {
    const LoggedAccess& logged = part.access;
    const bool has_value = logged.record.sequence != 0 && logged.has(Accessor::kHasValue) &&
                           !logged.has(Accessor::kUpdates);
    // The table gives the order. Timestamps are too coarse to, so they are left out of the rules.
    time = std::max(time + 1, logged.time.begin);
    accesses.push_back({.op = logged.op,
                        .thread = logged.thread,
                        .site = logged.site,
                        .location = part.location,
                        .time = time,
                        .original_op = logged.op,
                        .stack = logged.stack,
                        .value = has_value ? std::optional(logged.record.value) : std::nullopt,
                        .locks = locks_of(part, parts),
                        .basis = Basis::kLogged,
                        .address = part.address,
                        .distance = part.distance,
                        .is_routine = true,
                        .is_update = logged.has(Accessor::kUpdates),
                        .is_atomic = logged.has(Accessor::kIsAtomic)});
  }
  return propose(Method::kProvenance, run.dump, {pattern, std::move(accesses)}, origin);
}

Finding finding_of(const AnalyzedRun& run, const SitePair& pair, Origin origin) {
  const std::array parts{Part{pair.first, pair.address, pair.location},
                         Part{pair.second, pair.address, pair.location}};
  Finding finding = finding_of(run, Pattern::kUnlockedPair, parts, origin);
  finding.recurrence = recurrence_of(run, pair);
  finding.recurrence->is_past = true;
  finding.recurrence->is_on_failing_object = false;
  return finding;
}

const SitePair* pair_of(const AnalyzedRun& run, const LoggedAccess& first,
                        const LoggedAccess& second) {
  const auto found = std::ranges::find_if(run.probes.pairs, [&](const SitePair& pair) {
    return pair.first.record.context == first.record.context &&
           pair.second.record.context == second.record.context;
  });
  return found != run.probes.pairs.end() ? &*found : nullptr;
}

Recurrence recurrence_of(const AnalyzedRun& run, const SitePair& pair) {
  return {pair.count, pair.unlocked, pair.overlapped,
          run.process.dumped_at - std::min(run.process.dumped_at, pair.first_time)};
}

bool are_unlocked(const LoggedAccess& write, const LoggedAccess& other) {
  const bool are_atomic =
      write.has(Accessor::kIsAtomic) && (other.has(Accessor::kIsAtomic) || other.op == Op::kRead);
  return write.record.sequence != 0 && write.thread != other.thread && !are_atomic &&
         !write.record.shares_lock_with(other.record);
}

}  // namespace provenance

std::vector<Finding> find_unlocked_pairs(const AnalyzedRun& run) {
  constexpr size_t kMost = 8;
  const ThreadOrder order(run);
  const auto is_ordered = [&](const SitePair& pair) {
    return pair.first.time.end != 0 &&
           order.forces({.time = pair.first.time, .thread = pair.first.thread},
                        {.time = {pair.first_time, pair.first_time}, .thread = pair.second.thread});
  };
  std::vector<const SitePair*> pairs;
  for (const SitePair& pair : run.probes.pairs) {
    // Where both hold locks, but different ones, or where neither does and yet they meet all the
    // time, a queue or the like has most likely handed the object over.
    const int locked_sides =
        (pair.first.record.locks > 0 ? 1 : 0) + (pair.second.record.locks > 0 ? 1 : 0);
    const bool has_unlocked_side =
        locked_sides == 1 || (locked_sides == 0 && (pair.count < kRoutine || !run.failure));
    if (pair.overlapped > 0 || (pair.unlocked > 0 && has_unlocked_side && !is_ordered(pair)))
      pairs.push_back(&pair);
  }
  std::ranges::stable_sort(pairs, std::greater(), [](const SitePair* pair) {
    return std::tuple(pair->overlapped > 0, pair->second.op != Op::kRead, pair->overlapped,
                      pair->unlocked);
  });
  std::vector<Finding> findings;
  std::set<std::pair<SiteId, SiteId>> listed;
  for (const SitePair* pair : pairs) {
    if (findings.size() == kMost ||
        !listed.insert(std::minmax(pair->first.site, pair->second.site)).second)
      continue;
    Finding& finding = findings.emplace_back(provenance::finding_of(run, *pair));
    finding.relevance = Relevance::kPlanned;
    finding.shortfalls = {Shortfall::kNoExplanation};
  }
  return findings;
}

}  // namespace ptmon::localizer
