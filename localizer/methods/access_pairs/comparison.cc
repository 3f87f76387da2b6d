#include "localizer/methods/access_pairs/comparison.h"

#include <tsl/robin_map.h>

#include <algorithm>
#include <mutex>
#include <numeric>

#include "common/parallel.h"

#include "common/mix_bits.h"

namespace ptmon::localizer {
namespace {

class Accumulator {
 public:
  Accumulator(const FailedRun& failed, Comparison& result) : failed_(failed), result_(result) {
    result.couples = find_couples(failed);
    std::vector<uint32_t> all(result.couples.size());
    std::iota(all.begin(), all.end(), 0);
    open_couples_ = std::make_shared<const std::vector<uint32_t>>(std::move(all));
  }

  // One for each thread, so that its buffers are used again.
  struct Scratch {
    std::vector<AccessPair> pairs;
    std::vector<FailedRun::PairId> ids;
    std::vector<MissingPair> missing;
    std::vector<std::pair<uint32_t, MatchLevel>> matches;
    std::vector<bool> ran;
  };

  void add(size_t index, const AnalyzedRun& run, Scratch& scratch) {
    const Coverage coverage(run);
    extract_pairs(run, coverage, scratch.pairs);
    look_up(run, scratch);
    match_couples(run, scratch);
    fold(index, coverage, scratch);
  }

 private:
  void look_up(const AnalyzedRun& run, Scratch& scratch) const {
    scratch.ids.clear();
    scratch.missing.clear();
    for (const AccessPair& pair : scratch.pairs) {
      const Event& tail = run.events[pair.tail];
      const FailedRun::PairId id =
          scratch.ids.emplace_back(failed_.find(head_key(run, pair), key_of(tail)));
      if (id != FailedRun::kAbsent || pair.head == AccessPair::kInitialValue ||
          failed_.instance_of(key_of(tail)) == FailedRun::kNever) {
        continue;
      }
      const Event& head = run.events[pair.head];
      scratch.missing.push_back({key_of(head), key_of(tail), head.instruction, head.thread,
                                 run.objects[tail.object].location, head.op, 0});
    }
    scratch.ran.assign(failed_.key_limit(), false);
    for (const Event& event : run.events) {
      if (!is_access(run, event)) continue;
      if (key_of(event) >= scratch.ran.size()) scratch.ran.resize(key_of(event) + 1);
      scratch.ran[key_of(event)] = true;
    }
  }

  void match_couples(const AnalyzedRun& run, Scratch& scratch) {
    std::unique_lock lock(mutex_);
    const auto open = open_couples_;
    lock.unlock();
    scratch.matches.clear();
    if (open->empty()) return;
    std::vector<bool> wanted(failed_.distinct_pairs());
    for (const uint32_t index : *open) {
      wanted[failed_.id_of(result_.couples[index].first)] = true;
      wanted[failed_.id_of(result_.couples[index].second)] = true;
    }
    const PairInstances instances(run, scratch.pairs, scratch.ids, wanted);
    for (const uint32_t index : *open) {
      const MatchLevel match = instances.match(failed_, result_.couples[index]);
      if (match != MatchLevel::kNone) scratch.matches.emplace_back(index, match);
    }
  }

  void fold(size_t run, const Coverage& coverage, const Scratch& scratch) {
    const std::lock_guard lock(mutex_);
    for (const FailedRun::PairId id : scratch.ids) {
      if (id != FailedRun::kAbsent) result_.present_in.add(id, run);
    }
    for (size_t key = 0; key < scratch.ran.size(); ++key) {
      if (scratch.ran[key]) result_.ran_in.add(key, run);
    }
    for (const LocationId id : coverage.whole_locations()) result_.location_whole_in.add(id, run);
    for (const SiteId id : coverage.whole_instructions()) result_.instruction_whole_in.add(id, run);
    for (const MissingPair& pair : scratch.missing) {
      const auto [entry, fresh] =
          missing_rows_.try_emplace(uint64_t{pair.tail_key} << 32 | pair.head_key,
                                    static_cast<uint32_t>(result_.missing.size()));
      if (fresh) result_.missing.emplace_back(pair).row = entry->second;
      // Whichever core gets there first, the result is the same.
      ThreadId& thread = result_.missing[entry->second].head_thread;
      thread = std::min(thread, pair.head_thread);
      result_.missing_in.add(entry->second, run);
    }

    if (scratch.matches.empty()) return;
    for (const auto& [index, match] : scratch.matches) {
      result_.couples[index].best_match = std::max(result_.couples[index].best_match, match);
    }
    std::vector<uint32_t> open = *open_couples_;
    std::erase_if(open, [&](uint32_t index) {
      return result_.couples[index].best_match == MatchLevel::kIterations;
    });
    open_couples_ = std::make_shared<const std::vector<uint32_t>>(std::move(open));
  }

  const FailedRun& failed_;
  Comparison& result_;
  std::mutex mutex_;
  std::shared_ptr<const std::vector<uint32_t>> open_couples_;
  tsl::robin_map<uint64_t, uint32_t, MixBits> missing_rows_;
};

}  // namespace

Comparison::Comparison(const FailedRun& failed, const PassingRuns& passing)
    : present_in(passing.count),
      ran_in(passing.count),
      location_whole_in(passing.count),
      instruction_whole_in(passing.count),
      missing_in(passing.count) {
  Accumulator accumulator(failed, *this);
  constexpr size_t kMostWorkers = 6;  // each holds a whole run in memory
  Indexes runs(passing.count);
  run_workers(workers_for(passing.count, kMostWorkers), [&](size_t) {
    Accumulator::Scratch scratch;
    while (const auto run = runs.take()) accumulator.add(*run, *passing.load(*run), scratch);
  });

  std::erase_if(couples,
                [](const Couple& couple) { return couple.best_match == MatchLevel::kIterations; });
  std::ranges::sort(missing, [](const MissingPair& a, const MissingPair& b) {
    return std::tie(a.tail_key, a.head_key) < std::tie(b.tail_key, b.head_key);
  });
}

uint64_t Comparison::could_see(const PairShape& pair, size_t word) const {
  const uint64_t tail_probed = instruction_whole_in.word(pair.tail.instruction, word);
  const bool needs_head = pair.head_instruction != kNoSite;
  return location_whole_in.word(pair.location, word) |
         (needs_head ? tail_probed & instruction_whole_in.word(pair.head_instruction, word)
                     : tail_probed);
}

Witnesses Comparison::witnesses(const PairShape& pair) const {
  const auto head_ran = [&](size_t word) { return ran_in.word(pair.head_key, word); };
  const auto tail_ran = [&](size_t word) { return ran_in.word(key_of(pair.tail), word); };
  return {ran_in.count_where([&](size_t word) {
            return could_see(pair, word) & (head_ran(word) | tail_ran(word));
          }),
          ran_in.count_where([&](size_t word) {
            return pair.head_key == 0 ? tail_ran(word) : head_ran(word) & tail_ran(word);
          })};
}

std::span<const MissingPair> Comparison::missing_with_tail(AccessKey tail) const {
  const auto begin =
      std::partition_point(missing.begin(), missing.end(),
                           [&](const MissingPair& pair) { return pair.tail_key < tail; });
  const auto end = std::partition_point(
      begin, missing.end(), [&](const MissingPair& pair) { return pair.tail_key == tail; });
  return {begin, end};
}

}  // namespace ptmon::localizer
