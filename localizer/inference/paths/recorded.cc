#include "localizer/inference/paths/recorded.h"

#include <algorithm>
#include <set>
#include <unordered_map>

#include "decoder/addresses/access_log.h"
#include "decoder/addresses/code_cache.h"

namespace ptmon::inference::paths {
namespace {

using decoder::addresses::kSlack;

// When the traced threads ran some instructions.
class Executions {
 public:
  Executions(decoder::Snapshot& snapshot, const BranchTrace& trace,
             const std::set<SiteId>& instructions)
      : dump_(snapshot.dump()), trace_(trace) {
    std::unordered_map<uint64_t, SiteId> wanted;
    for (const SiteId site : instructions) {
      if (const auto point = snapshot.point_of(site)) wanted[point->address()] = site;
    }
    decoder::addresses::CodeCache code(snapshot);
    std::unordered_map<uint64_t, std::vector<SiteId>> in_block;
    for (const Path& path : trace.paths) {
      for (size_t number = 0; number < path.blocks.size(); ++number) {
        const CodeBlock block = path.blocks[number];
        const auto [entry, is_new] =
            in_block.try_emplace(block.address() << 16 | block.instructions());
        uint64_t address = block.address();
        for (unsigned left = is_new ? block.instructions() : 0; left > 0; --left) {
          if (wanted.contains(address)) entry->second.push_back(wanted[address]);
          const decoder::addresses::Code* next = code.at(address, path.time.begin);
          address = next != nullptr ? next->next() : 0;
        }
        for (const SiteId site : entry->second)
          times_[{path.tid, site}].push_back(path.time_of(number));
      }
    }
  }

  // False if the trace shows that it did not run.
  bool settle(InferredAccess& access) const {
    const auto thread = dump_.threads.find(access.thread);
    if (thread == dump_.threads.end() || !dump_.traces.contains(access.thread)) return true;
    const uint32_t tid = thread->second.head.tid;
    if (const auto runs = times_.find({tid, access.instruction}); runs != times_.end()) {
      const auto last =
          std::find_if(runs->second.rbegin(), runs->second.rend(),
                       [&](const Interval& time) { return time.overlaps(access.time); });
      if (last != runs->second.rend()) {
        access.certainty = Certainty::kRan;
        access.time = {std::max(access.time.begin, earlier_by(last->begin, kSlack)),
                       std::min(access.time.end - kSlack, last->end) + kSlack};
        return true;
      }
    }
    // A filtered trace leaves out whole modules without showing a gap, so it disproves nothing.
    return access.certainty == Certainty::kRan || !dump_.trace_setup ||
           dump_.trace_setup->is_filtered != 0 ||
           std::ranges::any_of(trace_.gaps, [&](const Gap& gap) {
             return gap.tid == tid && gap.time.overlaps(access.time);
           });
  }

 private:
  const decoder::Dump& dump_;
  const BranchTrace& trace_;
  std::map<std::pair<uint32_t, SiteId>, std::vector<Interval>> times_;
};

void settle_by_trace(decoder::Snapshot& snapshot, const BranchTrace& trace, Inference& inference) {
  std::set<SiteId> instructions;
  for (const SliceVariable& variable : inference.variables) {
    for (const InferredRead& read : variable.reads) instructions.insert(read.access.instruction);
    for (const InferredAccess& write : variable.writes) instructions.insert(write.instruction);
  }
  const Executions executions(snapshot, trace, instructions);
  for (SliceVariable& variable : inference.variables) {
    for (InferredRead& read : variable.reads) executions.settle(read.access);
    for (InferredAccess& write : std::exchange(variable.writes, {})) {
      if (write.op == Op::kFree || write.certainty == Certainty::kNotYet ||
          executions.settle(write))
        variable.writes.push_back(std::move(write));
    }
  }
}

bool is_watched_throughout(const Timeline& run, uint64_t address, const Interval& time) {
  return std::ranges::any_of(run.watches, [&](const Watch& watch) {
    return watch.object != kNoObject && run.objects[watch.object].kind == ObjectKind::kMemory &&
           run.objects[watch.object].overlaps(address, 1) && watch.sees_all_threads &&
           !watch.cut_short && !watch.is_traced && watch.time.contains(time.begin) &&
           watch.time.contains(time.end);
  });
}

void merge_recorded_writes(const Timeline& run, uint64_t address, SliceVariable& variable) {
  constexpr size_t kMostEvents = 16;
  std::vector<InferredAccess> seen;
  for (auto event = run.events.rbegin(); event != run.events.rend() && seen.size() < kMostEvents;
       ++event) {
    if (event->op != Op::kWrite || !run.objects[event->object].overlaps(address, 1)) continue;
    const auto inferred = std::ranges::find_if(variable.writes, [&](const InferredAccess& write) {
      return write.op == Op::kWrite && write.certainty != Certainty::kNotYet &&
             write.thread == event->thread && write.site == event->site &&
             write.time.overlaps(event->time);
    });
    InferredAccess write{.op = Op::kWrite,
                         .thread = event->thread,
                         .site = event->site,
                         .instruction = event->instruction,
                         .is_placed = false};
    if (event->detail != kNoDetail) write.stack = run.details[event->detail].stack;
    if (inferred != variable.writes.end()) {
      write = std::move(*inferred);
      variable.writes.erase(inferred);
    }
    write.certainty = Certainty::kRan;
    write.match = AliasMatch::kAddress;
    write.time = event->time;
    if (event->detail != kNoDetail && !write.value) write.value = run.details[event->detail].value;
    seen.push_back(std::move(write));
  }
  // A write that a watchpoint would have caught, and did not, never happened.
  std::erase_if(variable.writes, [&](const InferredAccess& write) {
    return write.op == Op::kWrite && write.certainty != Certainty::kNotYet &&
           !variable.is_container && is_watched_throughout(run, address, write.time);
  });
  variable.writes.insert(variable.writes.end(), seen.begin(), seen.end());
}

}  // namespace

std::optional<uint64_t> recorded_address(const Timeline& run, const InferredAccess& access) {
  for (auto event = run.events.rbegin();
       event != run.events.rend() && !event->time.precedes(access.time); ++event) {
    if (event->instruction != access.instruction || event->thread != access.thread ||
        event->op != Op::kRead || !event->time.overlaps(access.time))
      continue;
    const uint64_t address = run.objects[event->object].address;
    return address != 0 ? std::optional(address) : std::nullopt;
  }
  return std::nullopt;
}

void correct_by_records(decoder::Snapshot& snapshot, const Timeline& run, Inference& inference) {
  if (run.trace) settle_by_trace(snapshot, *run.trace, inference);
  for (SliceVariable& variable : inference.variables) {
    if (variable.address) merge_recorded_writes(run, *variable.address, variable);
  }
}

}  // namespace ptmon::inference::paths
