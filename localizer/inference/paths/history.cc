#include "localizer/inference/paths/history.h"

#include <set>

#include "common/mix_bits.h"

namespace ptmon::inference::paths {
namespace {

using format::SyncOp;
using x86::Activation;

// Unoptimized C++ makes a dozen calls to start a thread, and as many to look into a map.
constexpr unsigned kDeepest = 40;
constexpr size_t kMostActivations = 60'000;
constexpr size_t kMostFuturePieces = 8'000;

Obstacle obstacle_in(const Piece& piece) {
  // Whoever needs a function's static variable waits until it is made, so that never comes late.
  if (joins_thread(piece.import) || piece.import == "__cxa_guard_acquire") return Obstacle::kJoin;
  return awaits_thread(piece.import) ? Obstacle::kWait : Obstacle::kNone;
}

}  // namespace

History::History(const decoder::Snapshot& snapshot, Budget& budget,
                 const decoder::Dump::Thread& thread, std::vector<const decoder::Call*> calls,
                 std::span<const x86::Frame> frames)
    : snapshot_(snapshot),
      thread_(thread.head.number),
      routine_address_(routine_of(snapshot, thread.head)),
      view_(snapshot, &thread.head, routine_address_),
      activations_(view_, kDeepest, kMostActivations),
      graph_(activations_, budget) {
  link_stack(frames, snapshot.point_at(routine_address_));
  anchors_ = anchors_of(snapshot, thread, std::move(calls));
  anchors_.insert(anchors_.begin(),
                  {.left_after = thread.head.started_at, .pieces = {FlowGraph::kStart}});
  const format::Process& process = snapshot.dump().process;
  const bool has_failed = process.failing_thread == thread_ && process.signalled_at != 0;
  Anchor last{.reached_by = has_failed ? process.signalled_at : process.dumped_at,
              .recorded = kinds_recorded(snapshot.dump())};
  const auto innermost = std::find_if(stack_.begin(), stack_.end(),
                                      [](const Activation* found) { return found != nullptr; });
  if (thread.head.ended_at != 0) {
    last.reached_by = thread.head.ended_at;
    last.pieces = {FlowGraph::kEnd};
  } else if (innermost != stack_.end()) {
    end_ = {0, graph_.piece_at(**innermost, (*innermost)->point.index), (*innermost)->point.index,
            true};
    last.pieces = {end_.piece};
    last.may_be_unfinished = innermost != stack_.begin();
  }
  const bool is_placed = !last.pieces.empty();
  anchors_.push_back(last);
  note_held_locks(anchors_);
  steps_ = match(graph_, snapshot, anchors_, budget);
  // As after pthread_exit, or in code that only the runtime calls.
  if (!is_placed || anchors_.back().reached_by != last.reached_by) end_ = {};
  end_.step = static_cast<uint32_t>(std::max<size_t>(steps_.size(), 1) - 1);

  // The threads that have not failed would have gone on.
  const bool joins_another =
      thread.head.waiting_in == SyncOp::kJoin && thread.head.waiting_for != process.failing_thread;
  if (thread.head.ended_at != 0) anchors_.back().pieces.clear();
  find_future(joins_another
                  ? Obstacle::kNone
                  : obstacle_in(graph_[last.may_be_unfinished ? end_.piece : FlowGraph::kStart]),
              budget);
  find_sections();
}

History::History(const decoder::Snapshot& snapshot, Budget& budget, ThreadId number,
                 uint64_t routine)
    : snapshot_(snapshot),
      thread_(number),
      is_unborn_(true),
      routine_address_(routine),
      view_(snapshot, nullptr, routine),
      activations_(view_, kDeepest, kMostActivations),
      graph_(activations_, budget) {
  link_stack({}, snapshot.point_at(routine));
  anchors_.push_back({.pieces = {FlowGraph::kStart}});
  find_future(Obstacle::kNone, budget);
}

void History::link_stack(std::span<const x86::Frame> frames,
                         const std::optional<x86::Point>& routine) {
  stack_ = activations_.add_stack(frames, snapshot_.words_at_dump());
  std::vector<Activation*> own;
  std::copy_if(stack_.rbegin(), stack_.rend(), std::back_inserter(own),
               [](const Activation* found) {
                 return found != nullptr && found->point.import() != "__libc_start_main";
               });
  std::replace_if(
      stack_.begin(), stack_.end(),
      [&](const Activation* found) {
        return std::find(own.begin(), own.end(), found) == own.end();
      },
      nullptr);
  for (Activation* activation : own) {
    for (const auto& [node, number] : std::exchange(activation->numbers, {}))
      held_.push_back({{activation, {node, 0}}, number.value_or(0)});
  }
  // The routine may have left by tail calls.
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
                  i > 0 ? graph_.piece_at(*own[i - 1], own[i - 1]->point.index) : FlowGraph::kEnd);

  // The graph follows calls through pointers, which are best known from where the thread stands.
  activations_.start_over(
      [this](Activation& activation, x86::NodeId node) -> std::optional<uint64_t> {
        for (const Held& held :
             activation.is_on_stack ? std::span<const Held>(held_) : std::span<const Held>()) {
          if (held.term.activation == &activation && held.term.value.node == node)
            return held.number;
        }
        return std::nullopt;
      });
}

// Nearest first, and what lies behind a wait or a join after all the rest.
void History::find_future(Obstacle first_obstacle, Budget& budget) {
  graph_.allow_growth_to(graph_.size() + std::min(kMostFuturePieces / 2, budget.pieces.left() / 8));
  Span span;
  std::set<std::tuple<Obstacle, uint32_t, uint32_t, PieceId>> pending;
  uint32_t arrivals = 0;
  const auto leave = [&](PieceId piece, Ahead ahead) {
    for (const PieceId next : graph_.next(piece)) {
      if (!ahead_.contains(next)) pending.emplace(ahead.obstacle, ahead.calls, arrivals++, next);
    }
  };
  for (const PieceId piece : anchors_.back().pieces) leave(piece, {0, first_obstacle});
  while (!pending.empty() && ahead_.size() < kMostFuturePieces) {
    const auto [obstacle, calls, arrival, piece] = pending.extract(pending.begin()).value();
    if (!ahead_.try_emplace(piece, Ahead{calls, obstacle}).second) continue;
    span.places[piece] = {static_cast<uint32_t>(ahead_.size()), false, false};
    leave(piece, {calls + (graph_[piece].kind != 0 ? 1 : 0),
                  std::max(obstacle, obstacle_in(graph_[piece]))});
  }
  // The rest of the piece in which it stands comes first of all.
  if (graph_[end_.piece].activation != nullptr) span.places.try_emplace(end_.piece);
  const uint64_t now = snapshot_.dump().process.dumped_at;
  steps_.push_back({std::make_shared<const Span>(std::move(span)), {now, format::kForever}});
  for (uint32_t step = 0; step < steps_.size(); ++step)
    steps_of_span_[steps_[step].span.get()].push_back(step);
}

void History::find_sections() {
  std::map<uint64_t, size_t> open;
  const auto begin_section = [&](uint64_t lock, uint32_t step, const decoder::Call& taking) {
    const bool is_shared = taking.op == SyncOp::kReadLock;
    if (open.try_emplace(lock, sections_.size()).second)
      sections_.push_back({UINT32_MAX, {lock, step, taking.time.end, format::kForever, is_shared}});
  };
  for (uint32_t step = 0; step < anchors_.size(); ++step) {
    const decoder::Call* call = anchors_[step].call;
    if (anchors_[step].follows_gap) {
      for (const auto& [lock, section] : std::exchange(open, {}))
        sections_[section].first = step - 1;
      for (const decoder::Call* taking : anchors_[step].held)
        begin_section(taking->object, step, *taking);
    }
    if (call == nullptr) continue;
    for (const auto& [address, section] : open)
      sections_[section].second.frees |= call->op == SyncOp::kFree;
    const bool waits = call->op == SyncOp::kCondWait;
    const uint64_t lock = waits ? call->detail : call->object;
    // A recursive lock is free only after its last unlock.
    const bool releases =
        waits || (decoder::releases_lock(call->op) &&
                  std::ranges::count(anchors_[step].held, lock, &decoder::Call::object) <= 1);
    if (const auto section = releases ? open.extract(lock) : decltype(open)::node_type()) {
      sections_[section.mapped()].first = step - 1;
      sections_[section.mapped()].second.kept_until = call->time.begin;
      sections_[section.mapped()].second.ends_in_wait = waits;
    }
    const decoder::Call* taking = waits ? anchors_[step].completion : call;
    if (decoder::takes_lock(call->op) || (waits && taking != nullptr))
      begin_section(lock, step, *taking);
  }
}

std::vector<PieceId> History::pieces() const {
  std::set<const Span*> spans;
  std::vector<bool> is_listed(graph_.size());
  std::vector<PieceId> all;
  for (auto step = steps_.rbegin(); step != steps_.rend(); ++step) {
    if (!spans.insert(step->span.get()).second) continue;
    const size_t first = all.size();
    for (const auto& [piece, place] : step->span->places) {
      if (!is_listed[piece] && graph_[piece].activation != nullptr) all.push_back(piece);
      is_listed[piece] = true;
    }
    std::sort(all.begin() + static_cast<ptrdiff_t>(first), all.end());
  }
  return all;
}

const std::vector<uint32_t>& History::steps_with(PieceId piece) {
  const auto [entry, is_new] = steps_with_.try_emplace(piece);
  if (!is_new) return entry->second;
  for (const auto& [span, steps] : steps_of_span_) {
    if (span->find(piece) != nullptr)
      entry->second.insert(entry->second.end(), steps.begin(), steps.end());
  }
  std::sort(entry->second.begin(), entry->second.end());
  return entry->second;
}

const Span::Place* History::place_of(const Moment& moment) const {
  const Span::Place* place = steps_[moment.step].span->find(moment.piece);
  if (place == nullptr || moment.piece != end_.piece) return place;
  if (moment.step == future())
    return moment.index >= end_.index || ahead_.contains(moment.piece) ? place : nullptr;
  return moment.step != end_.step || moment.index <= end_.index || place->repeats ? place : nullptr;
}

bool History::is_mere_guess(const Moment& moment) const {
  const Activation* callee = graph_.guess_around(moment.piece);
  if (callee == nullptr) return false;
  for (size_t step = moment.step; step <= moment.step + 1 && step < anchors_.size(); ++step) {
    if (std::ranges::any_of(anchors_[step].pieces,
                            [&](PieceId piece) { return graph_.lies_in(piece, *callee); }))
      return false;
  }
  return true;
}

uint64_t History::order_of(const Moment& moment) const {
  constexpr uint64_t kLast = (1 << 24) - 1;
  const Span::Place* place = steps_[moment.step].span->find(moment.piece);
  const bool is_next =
      moment.step == future() && moment.piece == end_.piece && moment.index >= end_.index;
  const uint64_t in_step = is_next ? 0 : place != nullptr ? place->order : kLast;
  return uint64_t{moment.step} << 48 | in_step << 24 | std::min<uint64_t>(moment.index, kLast);
}

std::optional<Moment> History::latest(Activation& activation, Index index, const Moment& limit) {
  if (!graph_.contains(activation)) return std::nullopt;
  const PieceId piece = graph_.piece_at(activation, index);
  const std::vector<uint32_t>& steps = steps_with(piece);
  for (auto step = std::upper_bound(steps.begin(), steps.end(), limit.step);
       step != steps.begin();) {
    const Moment moment{*--step, piece, index, true};
    const Span::Place* place = moment.step != future() ? place_of(moment) : nullptr;
    if (place != nullptr && (order_of(moment) <= order_of(limit) || place->repeats)) return moment;
  }
  return std::nullopt;
}

uint32_t History::end_of_section(uint32_t section) const {
  const auto found =
      std::ranges::find(sections_, section, [](const auto& entry) { return entry.second.section; });
  return found != sections_.end() ? found->first : UINT32_MAX;
}

bool History::releases_between(uint32_t first_step, uint32_t last_step) const {
  for (size_t i = first_step + 1; i <= last_step && i < anchors_.size(); ++i) {
    const decoder::Call* call = anchors_[i].call;
    if (anchors_[i].follows_gap || (call != nullptr && call->op != SyncOp::kAlloc &&
                                    call->op != SyncOp::kFree && !decoder::takes_lock(call->op)))
      return true;
  }
  return false;
}

InferredAccess History::describe(const Moment& moment) {
  const Piece& piece = graph_[moment.piece];
  const Span::Place* place = place_of(moment);
  std::vector<uint64_t> chain{piece.activation->point.at(moment.index).address()};
  for (const x86::Point& call : graph_.callers_of(*piece.activation))
    chain.push_back(call.address());
  const auto site_of = [&](size_t anchor) {
    const uint64_t address = anchor < anchors_.size() ? anchors_[anchor].return_address : 0;
    return address != 0 ? snapshot_.site_at(address - 1) : kNoSite;
  };
  InferredAccess access{.thread = thread_,
                        .site = snapshot_.user_site(chain),
                        .instruction = snapshot_.site_at(chain[0]),
                        .certainty = place != nullptr && place->is_on_every_way
                                         ? Certainty::kRan
                                         : Certainty::kMayHaveRun,
                        .time = steps_[moment.step].time,
                        .step = moment.step,
                        .order = order_of(moment),
                        .landmark = {site_of(moment.step), site_of(moment.step + 1)},
                        .is_thread_unborn = is_unborn_,
                        .stack = snapshot_.sites_at(chain),
                        .knows_locks = !steps_[moment.step].is_gap};
  for (const SiteId frame : access.stack) {
    const Site& site = snapshot_.catalog().site(frame);
    if (site.is_user_code)
      access.context = MixBits()(
          access.context + (site.file.empty() ? site.offset : static_cast<uint64_t>(site.line)));
  }
  access.waits = static_cast<uint32_t>(
      std::count_if(anchors_.begin(), anchors_.begin() + moment.step + 1, [](const Anchor& anchor) {
        return anchor.call != nullptr &&
               (anchor.call->op == SyncOp::kCondWait || anchor.call->op == SyncOp::kSemWait ||
                anchor.call->op == SyncOp::kBarrierArrive);
      }));
  for (const auto& [last_step, lock] : sections_) {
    if (lock.section <= moment.step && moment.step <= last_step) access.locks.push_back(lock);
  }
  if (moment.step != future()) return access;
  access.certainty = Certainty::kNotYet;
  access.landmark = {site_of(std::max(moment.step, 1U) - 1), kNoSite};
  if (const auto ahead = ahead_.find(moment.piece);
      ahead != ahead_.end() && (access.order >> 24 & 0xffffff) != 0) {
    access.calls_ahead = ahead->second.calls;
    access.obstacle = ahead->second.obstacle;
  }
  access.knows_locks = access.calls_ahead == 0;
  if (!access.knows_locks) access.locks.clear();
  return access;
}

}  // namespace ptmon::inference::paths
