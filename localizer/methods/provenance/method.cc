#include "localizer/methods/provenance/method.h"

#include <algorithm>
#include <set>

#include "localizer/evidence/rules.h"
#include "localizer/methods/first_failure/symptoms.h"
#include "localizer/methods/provenance/proposals.h"
#include "localizer/methods/provenance/slice_steps.h"

namespace ptmon::localizer {
namespace provenance {
namespace {

using format::Accessor;

// See x86::Slicer. Within this, the value has reached the failure through a pointer and a copy.
constexpr unsigned kNear = 5;

// A check and its use lie at most so many lock, wait and thread calls apart.
constexpr uint32_t kMostSyncsBetween = 8;

// What a proposal shows, the strongest first.
// An overlap that does damage leads, since the races that follow it may be its results.
enum class Sign : uint8_t {
  kDamage,
  kInterruption,
  kUseAfterFree,
  kOverlap,
  kSameObject,
  kSameLines
};

struct Proposal {
  Finding finding;
  Sign sign;
  unsigned distance;
  bool stands_alone;  // it explains the failure even if the first-failure method does not agree
  bool is_inferred_too = false;
  bool follows_no_call = false;  // the thread had the object before the write, and waited for none
};

class Search {
 public:
  Search(const Catalog& catalog, const AnalyzedRun& run, std::span<const Finding> inferred)
      : catalog_(catalog),
        run_(run),
        steps_(run.probes.steps),
        distances_(distances_of_steps(catalog, run)),
        inferred_(inferred) {}

  std::vector<Finding> run() {
    for (size_t index = steps_.size(); index-- > 0;) {
      if (!distances_[index]) {
        match_lost_update_beside(steps_[index]);
        continue;
      }
      match_interruption(index);
      match_use_after_free(index);
      match_conflicts(index);
    }
    match_summary();
    for (Proposal& proposal : proposals_)
      proposal.is_inferred_too =
          (proposal.follows_no_call || !is_hand_over(proposal.finding)) && is_inferred(proposal);
    std::erase_if(proposals_,
                  [](const Proposal& each) { return !each.stands_alone && !each.is_inferred_too; });
    const auto best = std::ranges::min_element(proposals_, {}, [](const Proposal& each) {
      return std::tuple(each.sign != Sign::kDamage, !each.stands_alone, !each.is_inferred_too,
                        each.sign, each.distance);
    });
    if (best == proposals_.end()) return {};
    return {with_remedy(std::move(best->finding))};
  }

 private:
  [[nodiscard]] Part part_at(size_t index) const {
    return part_of(steps_[index], distances_[index]);
  }

  void add(Pattern pattern, std::span<const Part> parts, Sign sign, unsigned distance,
           bool stands_alone, Origin origin = Origin()) {
    Finding finding = finding_of(run_, pattern, parts, origin);
    const LoggedAccess& last = parts.back().access;
    const LoggedAccess& before = parts[parts.size() - 2].access;
    if (const SitePair* pair =
            before.op == Op::kRead ? pair_of(run_, last, before) : pair_of(run_, before, last))
      finding.recurrence = recurrence_of(run_, *pair);
    proposals_.push_back({std::move(finding), sign, distance, stands_alone});
  }

  // Whether the write came after the step, given that it is in the entry of a later step.
  [[nodiscard]] static bool precedes(const LoggedStep& step, const LoggedAccess& write) {
    if (write.record.sequence == 0) return step.access.op != Op::kRead;
    if (step.access.op != Op::kRead ||
        (step.next_writer && step.next_writer->record.is(write.record)))
      return true;
    if (step.writer)
      return step.writer->record.sequence != 0 && !step.writer->record.is(write.record);
    // No probe has seen the earlier write, so only the values tell that this is another.
    return step.access.has(Accessor::kHasValue) && write.has(Accessor::kHasValue) &&
           !write.has(Accessor::kUpdates) && step.access.size == write.size &&
           step.access.record.value != write.record.value;
  }

  //   if (c->peer)           // first
  //                          // another thread: c->peer = NULL;
  //     c->peer->sent++;     // last
  void match_interruption(size_t index) {
    const LoggedStep& last = steps_[index];
    if (!last.writer || last.writer->thread == last.access.thread || last.writer->op == Op::kFree)
      return;
    const LoggedAccess& write = *last.writer;
    for (size_t before = index; before-- > 0;) {
      const LoggedStep& first = steps_[before];
      // An earlier run of the same code belongs to an earlier request, or to a loop that polls.
      // But a run that had already met this write is only a part of the same use.
      const bool is_same_code = first.access.record.context == last.access.record.context;
      if (last.syncs - first.syncs > kMostSyncsBetween ||
          (is_same_code && !(first.writer && first.writer->record.is(write.record))))
        return;
      const bool is_one_section = first.syncs == last.syncs && first.access.record.locks > 0;
      if (first.address != last.address || !(distances_[before] || is_one_section) ||
          !precedes(first, write))
        continue;
      const bool is_race = are_unlocked(write, last.access) || are_unlocked(write, first.access);
      if (!is_race && (is_one_section || first.access.op != Op::kRead)) continue;
      const bool has_changed = first.access.has(Accessor::kHasValue) &&
                               last.access.has(Accessor::kHasValue) &&
                               first.access.record.value != last.access.record.value;
      const unsigned distance = *distances_[index];
      const std::array parts{part_at(before), Part{write, last.address, last.location},
                             part_at(index)};
      return add(Pattern::kInterruptedPair, parts, Sign::kInterruption, distance,
                 is_race ? distance <= kNear : has_changed && distance <= kDirectDistance);
    }
  }

  //   entry = table[i];      // source
  //                          // another thread: free(table[i]);
  //   use(entry->key);
  void match_use_after_free(size_t index) {
    constexpr uint64_t kLargestObject = 4096;
    const LoggedStep& use = steps_[index];
    if (!use.freer || use.freer->thread == use.access.thread || use.access.has(Accessor::kIsFresh))
      return;
    for (size_t before = index; before-- > 0;) {
      const LoggedStep& source = steps_[before];
      const Accessor& record = source.access.record;
      if (source.access.op != Op::kRead || !record.has(Accessor::kHasValue) ||
          use.address - record.value >= kLargestObject || !distances_[before])
        continue;
      // The block may have been freed and allocated again before the thread got its pointer.
      if (static_cast<int32_t>(use.free_epoch - source.epoch) <= 0) return;
      const std::array parts{part_at(before), Part{*use.freer, use.address, use.location},
                             part_at(index)};
      return add(Pattern::kFreedMeanwhile, parts, Sign::kUseAfterFree, *distances_[index], true);
    }
  }

  void match_conflicts(size_t index) {
    const LoggedStep& step = steps_[index];
    const unsigned distance = *distances_[index];
    for (const std::optional<LoggedAccess>& write :
         {step.writer, step.next_writer, step.last_writer}) {
      if (!write || write->op == Op::kFree || write->has(Accessor::kIsFresh) ||
          !are_unlocked(*write, step.access))
        continue;
      std::array parts{Part{*write, step.address, step.location}, part_at(index)};
      const bool is_later = !step.writer || !write->record.is(step.writer->record);
      if (is_later) std::swap(parts[0], parts[1]);
      add(Pattern::kUnlockedPair, parts, Sign::kSameObject, distance, false);
      proposals_.back().follows_no_call =
          std::any_of(steps_.data(), &step, [&](const LoggedStep& earlier) {
            return earlier.address == step.address && earlier.syncs == step.syncs;
          });
    }
    if (!step.conflict) return;
    const SitePair& pair = run_.probes.pairs[step.conflict->pair];
    // A flag may be read without a lock on purpose. But two writes that overlap lose one of them.
    // And a container, or a pointer that others change under a lock, leaves such a reader dangling.
    const bool is_unguarded_pointer = distance <= kDirectDistance && pair.first.record.locks > 0 &&
                                      pair.second.record.locks == 0 &&
                                      pair.second.instruction == step.access.instruction;
    const bool does_damage =
        pair.second.op != Op::kRead ||
        ((pair.second.size == 0 || is_unguarded_pointer) && first_failure::is_memory_damage(run_));
    const bool has_overlapped = step.conflict->has_overlapped;
    const bool is_damage = has_overlapped && does_damage && distance <= kNear;
    const Sign sign = has_overlapped ? Sign::kOverlap : Sign::kSameObject;
    add_past_conflict(step, is_damage ? Sign::kDamage : sign, distance, is_damage);
  }

  void add_past_conflict(const LoggedStep& step, Sign sign, unsigned distance, bool stands_alone) {
    const SitePair& pair = run_.probes.pairs[step.conflict->pair];
    std::array parts{Part{pair.first, step.address, step.location, 0, distance},
                     Part{pair.second, step.address, step.location, 0, distance}};
    parts[0].access.thread = step.conflict->first_thread;
    parts[1].access.thread = step.conflict->second_thread;
    // The example's values may be those of another time.
    for (Part& part : parts) part.access.record.flags &= ~unsigned{Accessor::kHasValue} & UINT8_MAX;
    add(Pattern::kUnlockedPair, parts, sign, distance, stands_alone);
    proposals_.back().finding.recurrence.emplace(recurrence_of(run_, pair)).is_past = true;
  }

  // A lost update of a reference count frees an object early, and then any of its fields may fail.
  // The count has a probe because it fed an earlier failure, so it need not feed this one.
  void match_lost_update_beside(const LoggedStep& step) {
    constexpr uint64_t kObjectHead = 64;
    if (!step.conflict || !step.conflict->has_overlapped ||
        run_.probes.pairs[step.conflict->pair].second.op == Op::kRead)
      return;
    const auto is_beside = [&](const FailureRead& read) {
      return read.distance <= kDirectDistance && read.address &&
             read.target.kind != format::TargetKind::kGlobal &&
             *read.address - step.address + kObjectHead < 2 * kObjectHead;
    };
    if (std::ranges::any_of(run_.inference.reads, is_beside))
      add_past_conflict(step, Sign::kOverlap, kNear, true);
  }

  // The table may have lost the failing object's entry. And damaged memory may fail any thread, at
  // any later time, so that no slice leads back to the race.
  void match_summary() {
    const bool is_damaged =
        first_failure::is_memory_damage(run_) || run_.failure->is_inside_allocation;
    for (const SitePair& pair : run_.probes.pairs) {
      const auto read = std::ranges::find_if(run_.inference.reads, [&](const FailureRead& each) {
        return each.site == pair.first.site || each.site == pair.second.site ||
               each.address == pair.address ||
               catalog_.location_name(each.location) == catalog_.location_name(pair.location);
      });
      const bool is_in_slice = read != run_.inference.reads.end();
      const bool is_same_object = is_in_slice && read->address == pair.address;
      const bool can_damage = is_damaged && (pair.second.size == 0 || pair.overlapped > 0);
      if (pair.unlocked == 0 ||
          !(can_damage || is_same_object || (is_in_slice && pair.overlapped > 0)))
        continue;
      const unsigned distance = is_in_slice ? read->distance : kNear + 1;
      Finding finding = finding_of(run_, pair);
      for (Access& access : finding.accesses) access.distance = distance;
      finding.recurrence->is_on_failing_object = is_same_object;
      // Few lost updates are seen as they happen. One on any object shows that the field has them.
      const bool loses_updates = pair.overlapped > 0 && pair.second.op != Op::kRead;
      proposals_.push_back(
          {std::move(finding), Sign::kSameLines, distance, loses_updates && distance <= kNear});
    }
  }

  // Whether both name the same two functions, in two threads. A guess need not have the very lines:
  // of a container's many changes under one lock, it names any.
  [[nodiscard]] bool is_same_race(const Finding& logged, const Finding& guess) const {
    const auto is_same_code = [&](const Access& a, const Access& b) {
      const Site& ours = catalog_.site(a.site);
      const Site& theirs = catalog_.site(b.site);
      return catalog_.is_same_position(a.site, b.site) ||
             (!ours.file.empty() && ours.file == theirs.file && ours.function == theirs.function);
    };
    std::set<ThreadId> ours;
    std::set<ThreadId> theirs;
    for (const Access& access : logged.accesses) {
      for (const Access& other : guess.accesses) {
        const bool is_same_op = (access.op == Op::kRead) == (other.op == Op::kRead) ||
                                access.is_update || other.is_update;
        if (!is_same_op || !is_same_code(access, other)) continue;
        ours.insert(access.thread);
        theirs.insert(other.thread);
      }
    }
    return ours.size() >= 2 && theirs.size() >= 2;
  }

  // Two sites that meet all the time, with no lock on either side and never overlapping, are the
  // two ends of a queue or a pipe. The process's own healthy past shows that they do no harm.
  static bool is_hand_over(const Finding& finding) {
    const auto has_no_lock = [](const Access& access) {
      return access.locks && access.locks->empty();
    };
    return finding.interleavings[0].pattern == Pattern::kUnlockedPair && finding.recurrence &&
           finding.recurrence->count >= kRoutine && finding.recurrence->overlapped == 0 &&
           std::ranges::all_of(finding.accesses, has_no_lock);
  }

  // A record on the failing object makes up for a suspect's doubt that it ran, or on which object.
  [[nodiscard]] bool is_inferred(const Proposal& proposal) const {
    return std::ranges::any_of(inferred_, [&](const Finding& guess) {
      const bool is_cured = std::ranges::all_of(guess.shortfalls, [&](Shortfall shortfall) {
        return shortfall == Shortfall::kNoSignOfRunning ||
               (shortfall == Shortfall::kPerhapsOtherObject && proposal.sign != Sign::kSameLines);
      });
      return is_cured && is_same_race(proposal.finding, guess);
    });
  }

  // The first-failure method knows the variable's lock, and so what to do about it.
  [[nodiscard]] Finding with_remedy(Finding finding) const {
    const auto guess = std::ranges::find_if(inferred_, [&](const Finding& each) {
      return each.deduction && each.deduction->advice && is_same_race(finding, each);
    });
    if (guess == inferred_.end()) return finding;
    finding.deduction = guess->deduction;
    finding.deduction->reasons.clear();
    return finding;
  }

  const Catalog& catalog_;
  const AnalyzedRun& run_;
  const std::vector<LoggedStep>& steps_;
  const std::vector<std::optional<unsigned>> distances_;
  std::span<const Finding> inferred_;
  std::vector<Proposal> proposals_;
};

}  // namespace
}  // namespace provenance

std::vector<Finding> find_by_provenance(const Catalog& catalog, const AnalyzedRun& failed,
                                        std::span<const Finding> inferred) {
  // A thread that waits for ever has been harmed by a write that did not come, which no entry
  // shows.
  if (!failed.probes.was_armed || !failed.failure || failed.has_hung()) return {};
  return provenance::Search(catalog, failed, inferred).run();
}

}  // namespace ptmon::localizer
