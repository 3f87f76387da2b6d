#include "localizer/evidence/thread_order.h"

namespace ptmon::localizer {

ThreadOrder::ThreadOrder(const AnalyzedRun& run) {
  for (const Event& event : run.events) {
    if (event.op != Op::kCreate && event.op != Op::kJoin) continue;
    const auto other = static_cast<ThreadId>(run.objects[event.object].address);
    if (event.op == Op::kCreate) {
      edges_.emplace(event.thread, Edge{event.time.begin, other, 0});
    } else {
      edges_.emplace(other, Edge{format::kForever, event.thread, event.time.end});
    }
  }
}

bool ThreadOrder::forces(const Event& first, const Event& second) const {
  if (edges_.empty()) return false;
  std::map<ThreadId, uint64_t> reached{{first.thread, first.time.begin}};
  for (std::vector<ThreadId> pending{first.thread}; !pending.empty();) {
    const ThreadId thread = pending.back();
    pending.pop_back();
    const auto [begin, end] = edges_.equal_range(thread);
    for (auto entry = begin; entry != end; ++entry) {
      const Edge& edge = entry->second;
      if (edge.leaves < reached[thread]) continue;
      const auto [known, fresh] = reached.try_emplace(edge.to, edge.arrives);
      if (!fresh && known->second <= edge.arrives) continue;
      known->second = edge.arrives;
      pending.push_back(edge.to);
    }
  }
  const auto found = reached.find(second.thread);
  return found != reached.end() && found->second <= second.time.end;
}

}  // namespace ptmon::localizer
