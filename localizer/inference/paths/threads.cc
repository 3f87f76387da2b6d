#include "localizer/inference/paths/threads.h"

#include <set>

namespace ptmon::inference::paths {
namespace {

constexpr size_t kMostThreads = 256;
constexpr size_t kMostUncreated = 8;

uint64_t routine_started_by(const decoder::Snapshot& snapshot, ThreadModel& model, BlockId id) {
  const BasicBlock& block = model.history.graph()[id];
  const Moment moment{model.history.future(), id, block.last};
  const x86::ValueGraph& values = block.activation->values();
  if (!block.import.starts_with("_Z")) {
    const auto routine = model.values.number(
        {block.activation,
         values.before(block.last, block.import == "thrd_create" ? format::kRsi : format::kRdx)},
        moment);
    return routine ? routine->value : 0;
  }
  // std::thread has just stored a vtable's address in the state that it hands over.
  constexpr Index kFarthest = 40;
  for (Index index = block.last; index-- > block.last - std::min(block.last, kFarthest);) {
    const auto& store = values.store(index);
    for (const x86::Value part : store ? values.parts_of(*store) : std::vector<x86::Value>()) {
      const auto vtable = model.values.number({block.activation, part}, moment);
      if (const uint64_t routine = vtable ? routine_in_vtable(snapshot, vtable->value) : 0)
        return routine;
    }
  }
  return 0;
}

// In `start(reader); start(writer);` the reader can fail before the writer exists. The threads that
// were about to be created get a model too, with only a future.
void add_uncreated(const decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                   Budget& budget, ThreadModels& models) {
  std::set<uint64_t> routines;
  for (const auto& [number, model] : models) {
    History& history = model->history;
    for (const auto& [id, occurrence] : history.steps().back().paths->occurrences) {
      if (starts_thread(history.graph()[id].import) &&
          history.describe({history.future(), id, history.graph()[id].last}).blocker ==
              Blocker::kNone)
        routines.insert(routine_started_by(snapshot, *model, id));
    }
  }
  // The failing thread was not waiting for one more worker like itself.
  if (const auto failing = snapshot.dump().threads.find(symptom.thread);
      failing != snapshot.dump().threads.end())
    routines.erase(routine_of(snapshot, failing->second.head));
  ThreadId number = std::max(snapshot.dump().cost.threads, snapshot.dump().threads.rbegin()->first);
  size_t count = 0;
  for (const uint64_t routine : routines) {
    const auto module = snapshot.module_at(routine);
    if (!module || module->is_runtime || ++count > kMostUncreated) continue;
    ++number;
    models[number] = std::make_unique<ThreadModel>(snapshot, budget, number, routine);
  }
}

}  // namespace

ThreadModels model_threads(const decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                           Budget& budget) {
  std::vector<std::pair<uint64_t, const decoder::Dump::Thread*>> threads;
  for (const auto& [number, thread] : snapshot.dump().threads) {
    const auto calls = snapshot.calls().calls_of(number);
    uint64_t active = calls.empty() ? thread.head.started_at : 0;
    for (const decoder::Call* call : calls) active = std::max(active, call->time.end);
    if (!thread.blocking_calls.empty())
      active = std::max(active, thread.blocking_calls.back().entered);
    threads.emplace_back(number == symptom.thread ? format::kForever : active, &thread);
  }
  std::ranges::stable_sort(threads, std::greater(), [](const auto& entry) { return entry.first; });
  ThreadModels models;
  for (const auto& [active, thread] : threads) {
    const ThreadId number = thread->head.number;
    if (!models.empty() && snapshot.dump().hunt) return models;
    if (!models.empty() && (budget.blocks.left() == 0 || budget.visits.left() == 0 ||
                            models.size() == kMostThreads || budget.limits.is_past_deadline())) {
      budget.limits.reach({LimitKind::kThreads, models.size(), threads.size()});
      break;
    }
    const std::vector<x86::Frame>& frames =
        number == symptom.thread ? symptom.frames : snapshot.stack_of(number);
    models[number] = std::make_unique<ThreadModel>(snapshot, budget, *thread, frames);
  }
  if (!models.empty()) add_uncreated(snapshot, symptom, budget, models);
  return models;
}

void note_gaps(const ThreadModels& models, const Budget& budget) {
  // A gap in the ring itself is reported as LimitKind::kRing, and not here.
  const auto with_gaps = std::ranges::count_if(models, [](const auto& entry) {
    const History& history = entry.second->history;
    for (uint32_t step = 0; step < history.future(); ++step) {
      const decoder::Call* next = history.waypoints()[step + 1].call;
      if (history.steps()[step].is_gap && (next == nullptr || !next->follows_gap)) return true;
    }
    return false;
  });
  if (with_gaps > 0)
    budget.limits.reach(
        {LimitKind::kThreadHistory, static_cast<uint64_t>(with_gaps), models.size()});
  if (budget.was_too_small()) budget.limits.reach({LimitKind::kCode});
}

std::map<CallPair, Interval> call_pairs_of(const decoder::Snapshot& snapshot) {
  std::map<std::pair<uint64_t, uint64_t>, Interval> passed;
  for (const auto& [number, thread] : snapshot.dump().threads) {
    const std::vector<Waypoint> waypoints = waypoints_of(snapshot, thread);
    const Waypoint* last = nullptr;
    for (const Waypoint& waypoint : waypoints) {
      if (waypoint.return_address == 0) continue;
      const auto note = [&](const Waypoint& from, uint64_t to) {
        Interval& time =
            passed.try_emplace({from.return_address, to}, Interval{format::kForever, 0})
                .first->second;
        time = {std::min(time.begin, from.left_after), std::max(time.end, from.left_after)};
      };
      note(waypoint, 0);
      if (last != nullptr && !waypoint.follows_gap) note(*last, waypoint.return_address);
      last = &waypoint;
    }
  }
  std::map<CallPair, Interval> call_pairs;
  for (const auto& [calls_made, time] : passed)
    call_pairs[{snapshot.site_at(calls_made.first - 1),
                calls_made.second != 0 ? snapshot.site_at(calls_made.second - 1) : kNoSite}] = time;
  return call_pairs;
}

}  // namespace ptmon::inference::paths
