#include "localizer/inference/paths/slice_starts.h"

#include <algorithm>
#include <csignal>
#include <set>

namespace ptmon::inference {
namespace {

using x86::Activation;
using x86::Activations;
using x86::Point;
using x86::Slicer;

constexpr unsigned kToCaller = 2;
constexpr unsigned kSilentThread = 2;
constexpr unsigned kBusyThread = 7;
constexpr size_t kMostThreadsSliced = 64;

// Whether the function is like `die`: it never returns, and has no loop in which it could be
// serving.
bool is_fatal_helper(const x86::Function& function) {
  return std::ranges::none_of(function.blocks(), [&](const x86::Function::Block& block) {
    return function.instruction(block.last).flow == x86::Flow::kReturn ||
           function.is_tail_call(block.last) ||
           std::ranges::any_of(block.successors, [&](x86::Function::BlockId next) {
             return function.blocks()[next].rank <= block.rank;
           });
  });
}

// Adds the branches that led to each frame's call. The innermost is the likeliest to be wrong.
void add_reasons(Slicer& slicer, ActivationStack stack, unsigned distance, uint8_t guards) {
  for (Activation* activation : stack) {
    slicer.set_route({.guards = guards});
    if (activation == nullptr ||
        !slicer.add_deciding_branches(*activation, activation->point.index, distance))
      continue;
    distance += kToCaller;
    ++guards;
  }
  slicer.set_route({});
}

}  // namespace

// _start passes main's address to libc, so no symbol is needed.
std::optional<Point> find_main(const decoder::Snapshot& snapshot) {
  const decoder::Dump::Module* executable = snapshot.record_of(snapshot.dump().executable_id());
  const auto module =
      executable != nullptr ? snapshot.module_at(executable->head.begin) : std::nullopt;
  const auto start =
      module ? snapshot.point_at(module->bias + module->image->entry_point()) : std::nullopt;
  if (!start) return std::nullopt;
  for (x86::Function::Index index = 0; index < start->function->size(); ++index) {
    if (start->at(index).import() != "__libc_start_main") continue;
    Activations activations(snapshot);
    Activation& activation = activations.add(*start);
    const auto main =
        activations.number({&activation, activation.values().before(index, format::kRdi)});
    return main ? snapshot.point_at(*main) : std::nullopt;
  }
  return std::nullopt;
}

std::optional<uint64_t> entry_stack_of_main(const decoder::Snapshot& snapshot,
                                            const decoder::Symptom& symptom) {
  std::optional<uint64_t> entry_stack;
  for (size_t i = 0; i + 1 < symptom.frames.size(); ++i) {
    if (snapshot.catalog().site(snapshot.site_at(symptom.frames[i].site())).function == "exit")
      entry_stack = symptom.frames[i + 1].registers.sp() - 8;
  }
  return entry_stack;
}

void start_at_ending(Slicer& slicer, ActivationStack stack, const format::Process& process,
                     x86::CallEffect last_call) {
  // In `x / p->n`, and in `p->f()` if the fault is at the target, `p` was good and the value was
  // bad.
  const bool is_address_sound = process.signal == SIGFPE || (!stack.empty() && stack[0] == nullptr);
  while (!stack.empty() && stack[0] == nullptr) stack = stack.subspan(1);
  if (stack.empty()) return;
  Activation& activation = *stack[0];
  const Point& point = activation.point;
  if (point.import() == "__libc_start_main") return;
  const bool is_deliberate = x86::never_returns(x86::effect_of(point.import())) ||
                             point.instruction().flow == x86::Flow::kStop;
  if (is_deliberate || !point.import().empty()) {
    slicer.add_arguments(activation, point.index, 0);
  } else if (last_call == x86::CallEffect::kFrees) {
    // In `hooks.free(p)` the call did reach free, so `p` is at fault and not `hooks.free`.
    slicer.add_value({&activation, activation.values().before(point.index, format::kRdi)}, 0);
  } else {
    slicer.add_operands(activation, point.index, 0, is_address_sound);
  }
  // In `die() { if (verbose) log(); abort(); }` the branch only chooses how to end.
  while (is_deliberate && stack.size() > 1 && stack[0] != nullptr && stack[1] != nullptr &&
         is_fatal_helper(stack[0]->function()))
    stack = stack.subspan(1);
  add_reasons(slicer, stack, is_deliberate ? 0 : Slicer::kThroughBranch, is_deliberate ? 0 : 1);
}

void start_at_wait(Slicer& slicer, ActivationStack stack, unsigned distance) {
  // In `while (!done) wait();` the loop may be a caller's, and `if (!done) wait();` has none.
  add_reasons(slicer, stack, distance + Slicer::kThroughBranch, 0);
  for (Activation* activation : stack) {
    if (activation != nullptr &&
        slicer.add_loop_exits(*activation, activation->point.index, distance))
      distance += Slicer::kThroughBranch;
  }
}

std::vector<std::pair<ThreadId, unsigned>> hung_threads(const decoder::Snapshot& snapshot,
                                                        const decoder::Symptom& symptom) {
  const decoder::Dump& dump = snapshot.dump();
  const uint64_t recently =
      dump.process.dumped_at -
      std::min<uint64_t>((dump.process.dumped_at - dump.process.started_at) / 2, 1'000'000'000);
  std::set<ThreadId> busy;
  for (const decoder::Call& call : snapshot.calls().calls()) {
    if (call.time.begin > recently) busy.insert(call.thread);
  }
  // A thread that waits for a lock is held up by the lock's owner, whatever its own loops say.
  for (const auto& [number, thread] : dump.threads) {
    if (decoder::takes_lock(thread.head.waiting_in)) busy.insert(number);
  }
  std::vector<std::pair<ThreadId, unsigned>> threads{{symptom.thread, 0}};
  if (const auto first = dump.threads.find(symptom.thread);
      first != dump.threads.end() && decoder::takes_lock(first->second.head.waiting_in))
    threads[0].second = kBusyThread;
  // The workers of a pool mostly wait in one place, and two of them stand for the rest.
  std::map<std::vector<SiteId>, int> stacks;
  for (const auto& [number, thread] : dump.threads) {
    if (number != symptom.thread && number != symptom.watchdog && thread.head.ended_at == 0 &&
        ++stacks[snapshot.sites_at(snapshot.stack_of(number))] <= 2)
      threads.emplace_back(number, busy.contains(number) ? kBusyThread : kSilentThread);
  }
  std::ranges::stable_sort(threads, {}, [](const auto& entry) { return entry.second; });
  if (threads.size() > kMostThreadsSliced) {
    snapshot.limits().reach({LimitKind::kThreadsSliced, kMostThreadsSliced, threads.size()});
    threads.resize(kMostThreadsSliced);
  }
  return threads;
}

}  // namespace ptmon::inference
