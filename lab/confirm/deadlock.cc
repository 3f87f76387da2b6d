// A lock cycle names its own accesses. What is left to show is that another order avoids it.

#include <algorithm>

#include "lab/confirm/diagnosis.h"

namespace ptmon::lab {
namespace {

// A thread waits for a lock that the next one took at `held`.
struct LockWait {
  Event awaited;
  uint32_t held = 0;
};

std::vector<LockWait> links_of(const Trace& trace) {
  const Run& run = trace.run();
  std::vector<LockWait> links;
  for (size_t index = 0; index < run.cycle.size(); ++index) {
    const std::optional<Event>& awaited = run.threads[run.cycle[index] - 1].pending;
    const auto sections = trace.locks().at_end(run.cycle[(index + 1) % run.cycle.size()]);
    const auto held = std::ranges::find_if(sections, [&](uint32_t section) {
      return awaited && trace[section].address == awaited->address;
    });
    if (!awaited || held == sections.end()) return {};
    links.push_back({*awaited, *held});
  }
  return links;
}

// The first link is the one that was reversed. A long cycle is shown by its waits.
Diagnosis describe(const Trace& trace, const std::vector<LockWait>& links, Schedule reversal) {
  Diagnosis diagnosis{.proof = {}, .reversals = {std::move(reversal)}, .essentials = {}};
  std::vector<uint32_t> held;
  for (const LockWait& link : links) {
    if (held.empty() || 2 * links.size() <= Proof::kMostAccesses) held.push_back(link.held);
    diagnosis.essentials.push_back(
        {.at = trace.run().step_of(link.awaited), .until = trace.step(link.held)});
  }
  std::ranges::sort(held);
  Proof& proof = diagnosis.proof;
  proof.kind = format::BugKind::kDeadlock;
  for (const uint32_t event : held) proof.accesses.push_back({trace.step(event), trace[event]});
  const auto reversed = std::ranges::find(held, links[0].held) - held.begin();
  proof.reversals = {{static_cast<uint32_t>(reversed), static_cast<uint32_t>(held.size())}};
  for (const LockWait& link : links) {
    if (proof.accesses.size() < Proof::kMostAccesses)
      proof.accesses.push_back({trace.run().step_of(link.awaited), link.awaited, false});
  }
  return diagnosis;
}

}  // namespace

std::variant<Diagnosis, Rejection> diagnose_deadlock(Trials& trials, const Failure& failure) {
  const Trace& trace = failure.trace;
  std::vector<LockWait> links = links_of(trace);
  PauseSearch search(trials, failure);
  for (size_t tries = 0; tries < links.size(); ++tries) {
    const uint32_t held = links[0].held;
    const auto outer = trace.locks().at(held);
    for (const uint32_t pause : {held, outer.empty() ? held : outer[0]}) {
      if (auto passing = search.pause_at(pause))
        return describe(trace, links, std::move(passing->schedule));
    }
    std::rotate(links.begin(), links.begin() + 1, links.end());
  }
  return Rejection::kNoOrderHelps;
}

}  // namespace ptmon::lab
