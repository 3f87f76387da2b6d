#include "localizer/inference/paths/threads.h"

#include <set>

namespace ptmon::inference::paths {
namespace {

constexpr size_t kMostThreads = 256;
constexpr size_t kMostUnborn = 8;

std::map<ThreadId, std::vector<const decoder::Call*>> calls_by_thread(
    const decoder::Snapshot& snapshot) {
  std::map<ThreadId, std::vector<const decoder::Call*>> calls;
  for (const decoder::Call& call : snapshot.calls().calls()) calls[call.thread].push_back(&call);
  return calls;
}

uint64_t routine_started_by(const decoder::Snapshot& snapshot, ThreadModel& model, PieceId id) {
  const Piece& piece = model.history.graph()[id];
  const Moment moment{model.history.future(), id, piece.last};
  const x86::ValueGraph& values = piece.activation->values();
  if (!piece.import.starts_with("_Z")) {
    const auto routine = model.values.number(
        {piece.activation,
         values.before(piece.last, piece.import == "thrd_create" ? format::kRsi : format::kRdx)},
        moment);
    return routine ? routine->value : 0;
  }
  // std::thread has just stored a vtable's address in the state that it hands over.
  constexpr Index kFarthest = 40;
  for (Index index = piece.last; index-- > piece.last - std::min(piece.last, kFarthest);) {
    const auto& store = values.store(index);
    for (const x86::Value part : store ? values.parts_of(*store) : std::vector<x86::Value>()) {
      const auto vtable = model.values.number({piece.activation, part}, moment);
      if (const uint64_t routine = vtable ? routine_in_vtable(snapshot, vtable->value) : 0)
        return routine;
    }
  }
  return 0;
}

void add_unborn(const decoder::Snapshot& snapshot, const decoder::Symptom& symptom, Budget& budget,
                ThreadModels& models) {
  std::set<uint64_t> routines;
  for (const auto& [number, model] : models) {
    History& history = model->history;
    for (const auto& [id, place] : history.steps().back().span->places) {
      if (starts_thread(history.graph()[id].import) &&
          history.describe({history.future(), id, history.graph()[id].last}).obstacle ==
              Obstacle::kNone)
        routines.insert(routine_started_by(snapshot, *model, id));
    }
  }
  // One more worker like the failing one would have done nothing that this one was counting on.
  if (const auto failing = snapshot.dump().threads.find(symptom.thread);
      failing != snapshot.dump().threads.end())
    routines.erase(routine_of(snapshot, failing->second.head));
  ThreadId number = std::max(snapshot.dump().cost.threads, snapshot.dump().threads.rbegin()->first);
  size_t count = 0;
  for (const uint64_t routine : routines) {
    const auto module = snapshot.module_at(routine);
    if (!module || module->is_runtime || ++count > kMostUnborn) continue;
    ++number;
    models[number] = std::make_unique<ThreadModel>(snapshot, budget, number, routine);
  }
}

}  // namespace

ThreadModels model_threads(const decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                           Budget& budget) {
  auto calls = calls_by_thread(snapshot);
  std::vector<std::pair<uint64_t, const decoder::Dump::Thread*>> threads;
  for (const auto& [number, thread] : snapshot.dump().threads) {
    uint64_t active =
        calls[number].empty() ? thread.head.started_at : calls[number].back()->time.end;
    if (!thread.blocking_calls.empty())
      active = std::max(active, thread.blocking_calls.back().entered);
    threads.emplace_back(number == symptom.thread ? format::kForever : active, &thread);
  }
  std::stable_sort(threads.begin(), threads.end(),
                   [](const auto& a, const auto& b) { return a.first > b.first; });
  ThreadModels models;
  for (const auto& [active, thread] : threads) {
    const ThreadId number = thread->head.number;
    if (!models.empty() && snapshot.dump().hunt) return models;
    if (!models.empty() && (budget.pieces.left() == 0 || budget.visits.left() == 0 ||
                            models.size() == kMostThreads || budget.limits.is_past_deadline())) {
      budget.limits.reach({LimitKind::kThreads, models.size(), threads.size()});
      break;
    }
    const std::vector<x86::Frame>& frames =
        number == symptom.thread ? symptom.frames : snapshot.stack_of(number);
    models[number] =
        std::make_unique<ThreadModel>(snapshot, budget, *thread, std::move(calls[number]), frames);
  }
  if (!models.empty()) add_unborn(snapshot, symptom, budget, models);
  return models;
}

void note_gaps(const ThreadModels& models, const Budget& budget, Limits& limits) {
  // A gap where the ring itself has one is the ring's limit, and not this one.
  const auto with_gaps = std::ranges::count_if(models, [](const auto& entry) {
    const History& history = entry.second->history;
    for (uint32_t step = 0; step < history.future(); ++step) {
      const decoder::Call* next = history.anchors()[step + 1].call;
      if (history.steps()[step].is_gap && (next == nullptr || !next->follows_gap)) return true;
    }
    return false;
  });
  if (with_gaps > 0)
    limits.reach({LimitKind::kThreadHistory, static_cast<uint64_t>(with_gaps), models.size()});
  if (budget.was_too_small()) limits.reach({LimitKind::kCode});
}

std::map<Landmark, Interval> landmarks_of(const decoder::Snapshot& snapshot) {
  std::map<std::pair<uint64_t, uint64_t>, Interval> passed;
  auto calls = calls_by_thread(snapshot);
  for (const auto& [number, thread] : snapshot.dump().threads) {
    const std::vector<Anchor> anchors = anchors_of(snapshot, thread, std::move(calls[number]));
    const Anchor* last = nullptr;
    for (const Anchor& anchor : anchors) {
      if (anchor.return_address == 0) continue;
      const auto note = [&](const Anchor& from, uint64_t to) {
        Interval& time =
            passed.try_emplace({from.return_address, to}, Interval{format::kForever, 0})
                .first->second;
        time = {std::min(time.begin, from.left_after), std::max(time.end, from.left_after)};
      };
      note(anchor, 0);
      if (last != nullptr && !anchor.follows_gap) note(*last, anchor.return_address);
      last = &anchor;
    }
  }
  std::map<Landmark, Interval> landmarks;
  for (const auto& [calls_made, time] : passed)
    landmarks[{snapshot.site_at(calls_made.first - 1),
               calls_made.second != 0 ? snapshot.site_at(calls_made.second - 1) : kNoSite}] = time;
  return landmarks;
}

}  // namespace ptmon::inference::paths
