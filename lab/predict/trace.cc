#include "lab/predict/trace.h"

#include <algorithm>

namespace ptmon::lab {

Trace::Trace(Run run)
    : run_(std::move(run)), variables_(run_), locks_(run_), by_thread_(run_.threads.size() + 1) {
  for (uint32_t index = 0; index < size(); ++index)
    by_thread_[run_.events[index].thread].push_back(index);
}

void Trace::fail_on_use_after_free() {
  const auto found = variables_.use_after_free();
  if (!found || !run_.outcome.passed()) return;
  const Event& use = run_.events[found->use];
  run_.outcome = {
      .ending = Ending::kUseAfterFree, .thread = use.thread, .fault_address = use.address};
}

uint32_t Trace::thread_with(ThreadKey key) const {
  for (uint32_t thread = 1; thread <= run_.threads.size(); ++thread) {
    if (run_.threads[thread - 1].key == key) return thread;
  }
  return 0;
}

uint32_t Trace::find(const StepKey& step) const {
  for (const uint32_t index : by_thread_[thread_with(step.thread)]) {
    const Event& event = run_.events[index];
    if (event.site == step.site && event.ordinal == step.ordinal) return index;
  }
  return kNoEvent;
}

size_t Trace::position(uint32_t event) const {
  const auto all = of_thread(run_.events[event].thread);
  return static_cast<size_t>(std::ranges::lower_bound(all, event) - all.begin());
}

std::span<const uint32_t> Trace::before(uint32_t event, size_t most) const {
  const auto earlier = of_thread(run_.events[event].thread).first(position(event));
  return earlier.last(std::min(most, earlier.size()));
}

std::span<const uint32_t> Trace::from(uint32_t event, size_t most) const {
  const auto later = of_thread(run_.events[event].thread).subspan(position(event));
  return later.first(std::min(most, later.size()));
}

}  // namespace ptmon::lab
