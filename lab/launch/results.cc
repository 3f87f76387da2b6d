#include "lab/launch/results.h"

#include <sys/uio.h>

#include <algorithm>
#include <map>

namespace ptmon::lab {
namespace {

bool is_sound(const Event& event, size_t threads) {
  const auto is_thread = [&](uint64_t number) { return number >= 1 && number <= threads; };
  const bool names_thread = event.action == Action::kCreate || event.action == Action::kJoin;
  return is_thread(event.thread) && event.action <= Action::kExit &&
         (!names_thread || is_thread(event.address));
}

std::multimap<uint64_t, uint32_t> lock_holders(const Run& run) {
  std::multimap<uint64_t, uint32_t> holders;
  for (const Event& event : run.events) {
    if (event.acquires()) holders.emplace(event.address, event.thread);
    if (event.action != Action::kUnlock) continue;
    const auto [first, last] = holders.equal_range(event.address);
    const auto own =
        std::find_if(first, last, [&](const auto& entry) { return entry.second == event.thread; });
    if (first != last) holders.erase(own != last ? own : first);
  }
  return holders;
}

class DeadlockSearch {
 public:
  explicit DeadlockSearch(const Run& run)
      : run_(run), holders_(lock_holders(run)), is_visited_(run.threads.size() + 1) {}

  std::vector<uint32_t> find() {
    for (uint32_t thread = 1; thread <= run_.threads.size() && !extend(thread); ++thread) {
    }
    return path_;
  }

 private:
  bool extend(uint32_t thread) {
    if (const auto again = std::ranges::find(path_, thread); again != path_.end()) {
      path_.erase(path_.begin(), again);
      return true;
    }
    const std::optional<Event>& wanted = run_.threads[thread - 1].pending;
    if (is_visited_[thread] || !wanted || !wanted->acquires()) return false;
    is_visited_[thread] = true;
    path_.push_back(thread);
    for (auto [holder, last] = holders_.equal_range(wanted->address); holder != last; ++holder) {
      if (holder->second != thread && extend(holder->second)) return true;
    }
    path_.pop_back();
    return false;
  }

  const Run& run_;
  std::multimap<uint64_t, uint32_t> holders_;
  std::vector<bool> is_visited_;
  std::vector<uint32_t> path_;
};

SteppingResult read_stepping(const SteppingLog& log) {
  constexpr size_t kMostOriginsKept = 20'000;
  const auto used = [](const auto& entries, size_t count) {
    return std::vector(entries.begin(), entries.begin() + std::min(count, entries.size()));
  };
  SteppingResult stepped{
      log.summary, {}, used(log.misuses, log.summary.misuses), used(log.frees, log.summary.frees)};
  LastOperation& fault = stepped.summary.fault;
  fault.input_count = std::min(fault.input_count, static_cast<uint8_t>(fault.inputs.size()));

  // Breadth first, so that the origins nearest to the failure are the ones kept.
  std::vector<OriginId> wanted{fault.check};
  for (const LastOperation::Input& input : fault.inputs) wanted.push_back(input.origin);
  for (const HeapNote& misuse : stepped.misuses)
    wanted.insert(wanted.end(), {misuse.by.value, misuse.by.steering});
  for (size_t next = 0; next < wanted.size() && stepped.origins.size() < kMostOriginsKept; ++next) {
    const OriginId id = wanted[next];
    if (id == kBeforeStepping || log.summary.origins - id >= log.origins.size()) continue;
    const Origin& origin = log.origins[id % log.origins.size()];
    if (!stepped.origins.emplace(id, origin).second) continue;
    wanted.insert(wanted.end(), {origin.parents[0], origin.parents[1], origin.definition.value,
                                 origin.definition.steering});
  }
  return stepped;
}

}  // namespace

void sample_parked_threads(Arena& arena, Run& run) {
  constexpr uint64_t kMostBytes = SampleSlot::kMostWords * sizeof(uint64_t);
  uint32_t number = 0;
  for (const SharedThread& slot : arena.used_threads()) {
    ++number;
    if (!slot.is_parked) continue;
    StackSample sample{.step = {}, .thread = number, .registers = slot.registers, .stack = {}};
    sample.stack.resize(std::min(slot.stack_end - sample.registers.sp(), kMostBytes));
    const iovec here{sample.stack.data(), sample.stack.size()};
    const iovec there{reinterpret_cast<void*>(sample.registers.sp()), sample.stack.size()};
    if (process_vm_readv(static_cast<pid_t>(arena.progress.pid.load()), &here, 1, &there, 1, 0) < 0)
      sample.stack.clear();
    run.samples.push_back(std::move(sample));
  }
}

void read_results(Arena& arena, Run& run) {
  const RunProgress& progress = arena.progress;
  run.clock = progress.clock;
  run.events_lost = progress.events_lost;
  run.holds_given_up = progress.holds_given_up;
  const size_t threads = arena.used_threads().size();
  for (const SharedThread& slot : arena.used_threads()) {
    run.threads.push_back({slot.key, slot.tid, slot.start_routine, slot.start_argument,
                           slot.stack_begin, slot.stack_end, slot.has_ended, std::nullopt});
    if (slot.has_pending && is_sound(slot.pending, threads))
      run.threads.back().pending = slot.pending;
  }
  const auto events =
      std::span(arena.events).first(std::min<size_t>(progress.events, Arena::kMostEvents));
  run.events.assign(events.begin(), std::ranges::find_if(events, [&](const Event& event) {
                      return !is_sound(event, threads);
                    }));
  for (const SampleSlot& slot : arena.samples.items()) {
    const auto stack = std::as_bytes(slot.stack.items());
    run.samples.push_back({slot.step, slot.thread, slot.registers, {stack.begin(), stack.end()}});
  }

  Outcome& outcome = run.outcome;
  if (outcome.ending == Ending::kSignal) {
    outcome.thread = progress.failing_thread;
    outcome.signal_code = progress.signal_code;
    outcome.fault_address = progress.fault_address;
  }
  if (outcome.ending == Ending::kStatus) outcome.thread = progress.exiting_thread;
  if (outcome.thread > threads) outcome.thread = 0;
  if (outcome.ending == Ending::kHang && run.events_lost == 0)
    run.cycle = DeadlockSearch(run).find();
  if (!run.cycle.empty()) outcome = {.ending = Ending::kLockCycle, .thread = run.cycle[0]};
  if (arena.config.follows_stores) run.stepped = read_stepping(arena.stepping);
}

}  // namespace ptmon::lab
