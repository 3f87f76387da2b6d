#include "localizer/methods/invariants/interference.h"

#include <algorithm>
#include <set>

namespace ptmon::localizer::invariants {
namespace {

// The innermost.
const ProbedCall* call_around(const AnalyzedRun& run, const Event& event) {
  const auto found =
      std::find_if(run.calls.calls.rbegin(), run.calls.calls.rend(), [&](auto& call) {
        return call.head.thread == event.thread && call.head.entered < event.time.end &&
               event.time.end <= call.head.left;
      });
  return found != run.calls.calls.rend() ? &*found : nullptr;
}

// Where each thread that is still in the function stands.
Interference blocked_calls(const Catalog& catalog, const AnalyzedRun& run, uint32_t function) {
  Interference interference{{Pattern::kBlocked, {}}, ""};
  for (const ProbedCall& call : run.calls.calls) {
    if (call.head.function != function || call.head.end != format::CallEnd::kOpen ||
        call.head.thread - 1 >= run.threads.size() ||
        interference.interleaving.accesses.size() == Finding::kMostAccesses) {
      continue;
    }
    const std::vector<SiteId>& stack = run.threads[call.head.thread - 1].stack;
    const auto site =
        std::ranges::find_if(stack, [&](SiteId each) { return catalog.site(each).is_user_code; });
    interference.interleaving.accesses.push_back(
        {.op = Op::kLock,
         .thread = call.head.thread,
         .site = site != stack.end() ? *site : run.calls.functions[function].site,
         .time = format::kForever,
         .executed = false,
         .original_op = Op::kLock});
  }
  return interference;
}

std::vector<const Event*> uses_of(const AnalyzedRun& run, const Invariant& invariant,
                                  const PointSamples::Source& source) {
  std::vector<uint64_t> addresses = addresses_of(invariant, source);
  // A result comes of whatever the function has read.
  if (addresses.empty()) {
    for (const FunctionVariable& variable : source.function->variables) {
      if (const auto address = source.call->address_of(variable)) addresses.push_back(*address);
    }
  }
  std::vector<const Event*> uses;
  for (const Event& event : run.events) {
    if ((event.op == Op::kRead || event.op == Op::kWrite) &&
        std::ranges::any_of(addresses, [&](uint64_t address) {
          return run.objects[event.object].overlaps(address, 1);
        })) {
      uses.push_back(&event);
    }
  }
  return uses;
}

}  // namespace

Interference interference_behind(const Catalog& catalog, const AnalyzedRun& run,
                                 const Invariant& invariant, const PointSamples::Source& source,
                                 bool is_exit) {
  const format::CallValues& call = source.call->head;
  if (invariant.form == Invariant::Form::kReturns)
    return blocked_calls(catalog, run, call.function);
  const std::vector<const Event*> uses = uses_of(run, invariant, source);
  const uint64_t moment = is_exit ? call.left : call.entered;
  const auto last = [&](auto is_wanted) {
    const auto found = std::find_if(uses.rbegin(), uses.rend(), is_wanted);
    return found != uses.rend() ? *found : nullptr;
  };
  const auto first = [&](auto is_wanted) {
    const auto found = std::ranges::find_if(uses, is_wanted);
    return found != uses.end() ? *found : nullptr;
  };
  const auto is_own = [&](const Event* use) {
    return use->thread == call.thread && use->time.end > call.entered && use->time.end <= call.left;
  };
  const auto is_remote_write = [&](const Event* use) {
    return use->thread != call.thread && use->op == Op::kWrite;
  };
  const Event* remote =
      last([&](auto use) { return is_remote_write(use) && use->time.end <= moment; });
  const uint64_t split = remote != nullptr ? remote->time.end : 0;
  const Event* before = last([&](auto use) { return is_own(use) && use->time.end < split; });
  const Event* after = first([&](auto use) { return is_own(use) && use->time.end > split; });
  const Event* result =
      last([&](auto use) { return is_exit && is_own(use) && use->op == Op::kWrite; });
  const ProbedCall* writer = remote != nullptr ? call_around(run, *remote) : nullptr;
  const bool is_unfinished = writer != nullptr && writer->head.left > moment;
  // The write that was still to come.
  const Event* late = first([&](auto use) {
    return is_remote_write(use) && use->time.end > moment && before == nullptr &&
           (!is_unfinished || use->thread == remote->thread);
  });

  Interference interference;
  std::set<const Event*> events{before, remote, after, result, late};
  events.erase(nullptr);
  for (const Event* event : events)
    interference.interleaving.accesses.push_back(access_of(run, *event));
  if (is_unfinished && late != nullptr && late->object != remote->object)
    interference.interleaving.pattern = Pattern::kTornUpdate;
  const bool is_overwritten = result != nullptr && result->time.end > split;
  if (writer != nullptr && !is_overwritten && (is_unfinished || split > call.entered))
    interference.culprit = run.calls.functions[writer->head.function].name;
  return interference;
}

}  // namespace ptmon::localizer::invariants
