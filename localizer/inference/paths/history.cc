#include "localizer/inference/paths/history.h"

#include <set>

#include "common/error.h"
#include "common/mix_bits.h"

namespace ptmon::inference::paths {
namespace {

using format::SyncOp;
using x86::Activation;

// Unoptimized C++ makes a dozen calls to start a thread, and as many to look into a map.
constexpr unsigned kDeepest = 40;
constexpr size_t kMostActivations = 60'000;
constexpr size_t kMostFutureBlocks = 8'000;

Blocker blocker_in(const BasicBlock& block) {
  // In `static Table* t = make();` every other user waits for the store, so it never comes too
  // late.
  if (joins_thread(block.import) || block.import == "__cxa_guard_acquire") return Blocker::kJoin;
  return awaits_thread(block.import) ? Blocker::kWait : Blocker::kNone;
}

}  // namespace

History::History(const decoder::Snapshot& snapshot, Budget& budget, ThreadId number,
                 const format::Thread* thread, uint64_t routine, std::span<const x86::Frame> frames)
    : snapshot_(snapshot),
      thread_(number),
      is_uncreated_(thread == nullptr),
      view_(snapshot, thread, routine),
      activations_(view_, kDeepest, kMostActivations),
      graph_(activations_, budget) {
  link_stack(frames, snapshot.point_at(routine));
}

History::History(const decoder::Snapshot& snapshot, Budget& budget,
                 const decoder::Dump::Thread& thread, std::span<const x86::Frame> frames)
    : History(snapshot, budget, thread.head.number, &thread.head, routine_of(snapshot, thread.head),
              frames) {
  waypoints_ = waypoints_of(snapshot, thread);
  waypoints_.insert(waypoints_.begin(),
                    {.left_after = thread.head.started_at, .blocks = {FlowGraph::kStart}});
  const format::Process& process = snapshot.dump().process;
  const bool has_failed = process.failing_thread == thread_ && process.signalled_at != 0;
  Waypoint last{.reached_by = has_failed ? process.signalled_at : process.dumped_at,
                .recorded = kinds_recorded(snapshot.dump())};
  const auto innermost = std::ranges::find_if(stack_, std::identity());
  if (thread.head.ended_at != 0) {
    last.reached_by = thread.head.ended_at;
    last.blocks = {FlowGraph::kEnd};
  } else if (innermost != stack_.end()) {
    end_ = {0, graph_.block_at(**innermost, (*innermost)->point.index), (*innermost)->point.index,
            true};
    last.blocks = {end_.block};
    last.may_be_unfinished = innermost != stack_.begin();
  }
  const bool is_placed = !last.blocks.empty();
  waypoints_.push_back(last);
  note_held_locks(waypoints_);
  steps_ = match(graph_, snapshot, waypoints_, budget);
  // The thread's position is unknown after pthread_exit, or in code that only the runtime calls.
  if (!is_placed || waypoints_.back().reached_by != last.reached_by) end_ = {};
  end_.step = static_cast<uint32_t>(std::max<size_t>(steps_.size(), 1) - 1);

  // A thread that joins a healthy one would soon have gone on, so that join does not block it.
  const bool joins_another =
      thread.head.waiting_in == SyncOp::kJoin && thread.head.waiting_for != process.failing_thread;
  if (thread.head.ended_at != 0) waypoints_.back().blocks.clear();
  find_future(joins_another
                  ? Blocker::kNone
                  : blocker_in(graph_[last.may_be_unfinished ? end_.block : FlowGraph::kStart]),
              budget);
  find_sections();
}

History::History(const decoder::Snapshot& snapshot, Budget& budget, ThreadId number,
                 uint64_t routine)
    : History(snapshot, budget, number, nullptr, routine, {}) {
  waypoints_.push_back({.blocks = {FlowGraph::kStart}});
  find_future(Blocker::kNone, budget);
}

void History::link_stack(std::span<const x86::Frame> frames,
                         const std::optional<x86::Point>& routine) {
  stack_ = activations_.add_stack(frames, snapshot_.words_at_dump());
  std::vector<Activation*> own;  // outermost first, without _start
  for (Activation*& found : stack_) {
    if (found != nullptr && found->point.import() == "__libc_start_main") found = nullptr;
    if (found != nullptr) own.insert(own.begin(), found);
  }
  for (Activation* activation : own) {
    for (const auto& [node, number] : std::exchange(activation->numbers, {}))
      held_.push_back({{activation, {node, 0}}, number.value_or(0)});
  }
  // A routine that ends in `return serve(arg);` has no frame, so the tail calls are put back.
  if (routine && !own.empty() && own[0]->point.function != routine->function) {
    const auto reaches_stack = [&](const x86::Point& jump) {
      const auto callee = view_.callee_of(jump);
      return callee ? callee->function == own[0]->point.function : jump.import().empty();
    };
    for (const x86::Point& jump : x86::tail_calls_from(view_, routine, reaches_stack)) {
      Activation& caller = activations_.add(jump);
      caller.callees[jump.index] = own[0];
      own[0]->callers = {{&caller, jump.index}};
      own.insert(own.begin(), &caller);
    }
  }
  const bool is_running = routine && !own.empty() && own[0]->point.function == routine->function;
  if (routine) graph_.set_routine(*(routine_ = is_running ? own[0] : &activations_.add(*routine)));
  for (size_t i = is_running ? 1 : 0; i < own.size(); ++i)
    graph_.attach(*own[i],
                  i > 0 ? graph_.block_at(*own[i - 1], own[i - 1]->point.index) : FlowGraph::kEnd);

  // The graph takes the targets of indirect calls from the registers and the stack at the dump.
  activations_.start_over(
      [this](Activation& activation, x86::NodeId node) -> std::optional<uint64_t> {
        if (!activation.is_on_stack) return std::nullopt;
        for (const Held& held : held_) {
          if (held.term.activation == &activation && held.term.value.node == node)
            return held.number;
        }
        return std::nullopt;
      });
}

// Adds the last step. It takes the nearest code first, and what lies behind a wait or a join last.
void History::find_future(Blocker first_blocker, Budget& budget) {
  graph_.allow_growth_to(graph_.size() + std::min(kMostFutureBlocks / 2, budget.blocks.left() / 8));
  PathSet paths;
  std::set<std::tuple<Blocker, uint32_t, uint32_t, BlockId>> pending;
  uint32_t arrivals = 0;
  const auto leave = [&](BlockId block, Ahead ahead) {
    for (const BlockId next : graph_.next(block)) {
      if (!ahead_.contains(next)) pending.emplace(ahead.blocker, ahead.calls, arrivals++, next);
    }
  };
  for (const BlockId block : waypoints_.back().blocks) leave(block, {0, first_blocker});
  while (!pending.empty() && ahead_.size() < kMostFutureBlocks) {
    const auto [blocker, calls, arrival, block] = pending.extract(pending.begin()).value();
    if (!ahead_.try_emplace(block, Ahead{calls, blocker}).second) continue;
    paths.occurrences[block] = {static_cast<uint32_t>(ahead_.size()), false, false};
    leave(block, {calls + (graph_[block].kind != 0 ? 1 : 0),
                  std::max(blocker, blocker_in(graph_[block]))});
  }
  // The rest of the basic block in which the thread stands comes first of all.
  if (graph_[end_.block].activation != nullptr) paths.occurrences.try_emplace(end_.block);
  const uint64_t now = snapshot_.dump().process.dumped_at;
  steps_.push_back({std::make_shared<const PathSet>(std::move(paths)), {now, format::kForever}});
  ensure(steps_.size() == waypoints_.size(), "one step follows each waypoint");
  for (uint32_t step = 0; step < steps_.size(); ++step)
    steps_of_set_[steps_[step].paths.get()].push_back(step);
}

void History::find_sections() {
  std::map<uint64_t, size_t> open;
  const auto begin_section = [&](uint64_t lock, uint32_t step, const decoder::Call& taking) {
    const bool is_shared = taking.op == SyncOp::kReadLock;
    if (open.try_emplace(lock, sections_.size()).second)
      sections_.push_back({UINT32_MAX, {lock, step, taking.time.end, format::kForever, is_shared}});
  };
  for (uint32_t step = 0; step < waypoints_.size(); ++step) {
    const decoder::Call* call = waypoints_[step].call;
    if (waypoints_[step].follows_gap) {
      for (const auto& [lock, section] : std::exchange(open, {}))
        sections_[section].first = step - 1;
      for (const decoder::Call* taking : waypoints_[step].held)
        begin_section(taking->object, step, *taking);
    }
    if (call == nullptr) continue;
    for (const auto& [address, section] : open)
      sections_[section].second.frees |= call->op == SyncOp::kFree;
    const bool waits = call->op == SyncOp::kCondWait;
    const uint64_t lock = waits ? call->detail : call->object;
    // In `lock(&r); lock(&r); unlock(&r);` the critical section goes on.
    const bool releases =
        waits || (decoder::releases_lock(call->op) &&
                  std::ranges::count(waypoints_[step].held, lock, &decoder::Call::object) <= 1);
    if (const auto section = releases ? open.extract(lock) : decltype(open)::node_type()) {
      sections_[section.mapped()].first = step - 1;
      sections_[section.mapped()].second.kept_until = call->time.begin;
      sections_[section.mapped()].second.ends_in_wait = waits;
    }
    const decoder::Call* taking = waits ? waypoints_[step].completion : call;
    if (decoder::takes_lock(call->op) || (waits && taking != nullptr))
      begin_section(lock, step, *taking);
  }
}

std::vector<BlockId> History::blocks() const {
  std::set<const PathSet*> sets;
  std::vector<bool> is_listed(graph_.size());
  std::vector<BlockId> all;
  for (auto step = steps_.rbegin(); step != steps_.rend(); ++step) {
    if (!sets.insert(step->paths.get()).second) continue;
    const size_t first = all.size();
    for (const auto& [block, occurrence] : step->paths->occurrences) {
      if (!is_listed[block] && graph_[block].activation != nullptr) all.push_back(block);
      is_listed[block] = true;
    }
    std::sort(all.begin() + static_cast<ptrdiff_t>(first), all.end());
  }
  return all;
}

const std::vector<uint32_t>& History::steps_with(BlockId block) {
  const auto [entry, is_new] = steps_with_.try_emplace(block);
  if (!is_new) return entry->second;
  for (const auto& [paths, steps] : steps_of_set_) {
    if (paths->find(block) != nullptr)
      entry->second.insert(entry->second.end(), steps.begin(), steps.end());
  }
  std::ranges::sort(entry->second);
  return entry->second;
}

const PathSet::Occurrence* History::occurrence_of(const Moment& moment) const {
  const PathSet::Occurrence* occurrence = steps_[moment.step].paths->find(moment.block);
  if (occurrence == nullptr || moment.block != end_.block) return occurrence;
  // The thread stands inside this basic block, so part of it is past and part is future.
  const bool is_included =
      moment.step == future()
          ? moment.index >= end_.index || ahead_.contains(moment.block)
          : moment.step != end_.step || moment.index <= end_.index || occurrence->repeats;
  return is_included ? occurrence : nullptr;
}

bool History::is_mere_guess(const Moment& moment) const {
  const Activation* callee = graph_.guess_around(moment.block);
  if (callee == nullptr) return false;
  for (size_t step = moment.step; step <= moment.step + 1 && step < waypoints_.size(); ++step) {
    if (std::ranges::any_of(waypoints_[step].blocks,
                            [&](BlockId block) { return graph_.lies_in(block, *callee); }))
      return false;
  }
  return true;
}

uint64_t History::order_of(const Moment& moment) const {
  constexpr uint64_t kLast = (1 << 24) - 1;
  const PathSet::Occurrence* occurrence = steps_[moment.step].paths->find(moment.block);
  const bool is_next =
      moment.step == future() && moment.block == end_.block && moment.index >= end_.index;
  const uint64_t in_step = is_next ? 0 : occurrence != nullptr ? occurrence->order : kLast;
  // The step, then the basic block within the step, then the instruction.
  return uint64_t{moment.step} << 48 | in_step << 24 | std::min<uint64_t>(moment.index, kLast);
}

std::optional<Moment> History::latest(Activation& activation, Index index, const Moment& limit) {
  if (!graph_.contains(activation)) return std::nullopt;
  const BlockId block = graph_.block_at(activation, index);
  const std::vector<uint32_t>& steps = steps_with(block);
  for (auto step = std::ranges::upper_bound(steps, limit.step); step != steps.begin();) {
    const Moment moment{*--step, block, index, true};
    const PathSet::Occurrence* occurrence =
        moment.step != future() ? occurrence_of(moment) : nullptr;
    if (occurrence != nullptr && (order_of(moment) <= order_of(limit) || occurrence->repeats))
      return moment;
  }
  return std::nullopt;
}

uint32_t History::end_of_section(uint32_t section) const {
  const auto found =
      std::ranges::find(sections_, section, [](const auto& entry) { return entry.second.section; });
  return found != sections_.end() ? found->first : UINT32_MAX;
}

bool History::releases_between(uint32_t first_step, uint32_t last_step) const {
  for (size_t i = first_step + 1; i <= last_step && i < waypoints_.size(); ++i) {
    const decoder::Call* call = waypoints_[i].call;
    if (waypoints_[i].follows_gap || (call != nullptr && call->op != SyncOp::kAlloc &&
                                      call->op != SyncOp::kFree && !decoder::takes_lock(call->op)))
      return true;
  }
  return false;
}

InferredAccess History::describe(const Moment& moment) {
  const BasicBlock& block = graph_[moment.block];
  const PathSet::Occurrence* occurrence = occurrence_of(moment);
  std::vector<uint64_t> chain{block.activation->point.at(moment.index).address()};
  for (const x86::Point& call : graph_.callers_of(*block.activation))
    chain.push_back(call.address());
  const auto site_of = [&](size_t waypoint) {
    const uint64_t address = waypoint < waypoints_.size() ? waypoints_[waypoint].return_address : 0;
    return address != 0 ? snapshot_.site_at(address - 1) : kNoSite;
  };
  InferredAccess access{.thread = thread_,
                        .site = snapshot_.user_site(chain),
                        .instruction = snapshot_.site_at(chain[0]),
                        .certainty = occurrence != nullptr && occurrence->is_on_every_path
                                         ? Certainty::kRan
                                         : Certainty::kMayHaveRun,
                        .time = steps_[moment.step].time,
                        .step = moment.step,
                        .order = order_of(moment),
                        .call_pair = {site_of(moment.step), site_of(moment.step + 1)},
                        .is_thread_uncreated = is_uncreated_,
                        .stack = snapshot_.sites_at(chain),
                        .knows_locks = !steps_[moment.step].is_gap};
  for (const SiteId frame : access.stack) {
    const Site& site = snapshot_.catalog().site(frame);
    if (site.is_user_code)
      access.context = MixBits()(
          access.context + (site.file.empty() ? site.offset : static_cast<uint64_t>(site.line)));
  }
  access.waits = static_cast<uint32_t>(std::count_if(
      waypoints_.begin(), waypoints_.begin() + moment.step + 1, [](const Waypoint& waypoint) {
        return waypoint.call != nullptr &&
               (waypoint.call->op == SyncOp::kCondWait || waypoint.call->op == SyncOp::kSemWait ||
                waypoint.call->op == SyncOp::kBarrierArrive);
      }));
  for (const auto& [last_step, lock] : sections_) {
    if (lock.section <= moment.step && moment.step <= last_step) access.locks.push_back(lock);
  }
  if (moment.step != future()) return access;
  access.certainty = Certainty::kNotYet;
  access.call_pair = {site_of(std::max(moment.step, 1U) - 1), kNoSite};
  if (const auto ahead = ahead_.find(moment.block);
      ahead != ahead_.end() && (access.order >> 24 & 0xffffff) != 0) {
    access.calls_ahead = ahead->second.calls;
    access.blocker = ahead->second.blocker;
  }
  access.knows_locks = access.calls_ahead == 0;
  if (!access.knows_locks) access.locks.clear();
  return access;
}

}  // namespace ptmon::inference::paths
