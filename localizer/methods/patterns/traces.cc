#include "localizer/methods/patterns/traces.h"

#include <algorithm>
#include <map>
#include <set>

#include "localizer/evidence/pairs.h"

namespace ptmon::localizer::patterns {
namespace {

using WriteName = std::tuple<ThreadId, SiteId, LocationId>;

// A thread's first write of each kind, in order.
std::vector<std::pair<Event, LocationId>> first_writes(const AnalyzedRun& run) {
  std::vector<std::pair<Event, LocationId>> found;
  std::set<WriteName> known;
  for (const Event& event : run.events) {
    if (!is_access(run, event) || !writes(event.op)) continue;
    const LocationId location = run.objects[event.object].location;
    if (known.emplace(event.thread, event.site, location).second)
      found.emplace_back(event, location);
  }
  return found;
}

void add_unrun_writes(AccessTrace& trace, std::span<const std::pair<Event, LocationId>> usual) {
  const AnalyzedRun& run = *trace.run;
  std::set<WriteName> made;
  std::map<LocationId, ObjectId> last_used;
  for (uint32_t index = 0; index < trace.first_unrun; ++index) {
    const Event& access = trace.accesses[index];
    last_used[trace.location(index)] = access.object;
    if (writes(access.op)) made.emplace(access.thread, access.site, trace.location(index));
  }
  std::set<ThreadId> ended;
  for (const Thread& thread : run.threads) {
    if (thread.ended) ended.insert(thread.number);
  }
  for (auto [write, location] : usual) {
    const auto object = last_used.find(location);
    if (object == last_used.end() || ended.contains(write.thread) ||
        made.contains({write.thread, write.site, location})) {
      continue;
    }
    write.object = object->second;
    write.time = {format::kForever, format::kForever};
    trace.accesses.push_back(write);
  }
}

void find_dependences(AccessTrace& trace) {
  constexpr uint32_t kNone = UINT32_MAX;
  struct History {
    uint32_t write = kNone;
    std::vector<uint32_t> reads;  // since then: the last of each thread at each site
  };
  const Coverage coverage(*trace.run);
  std::vector<History> histories(trace.run->objects.size());
  for (uint32_t index = 0; index < trace.accesses.size(); ++index) {
    const Event& access = trace.accesses[index];
    const auto depend_on = [&](uint32_t earlier) {
      if (earlier >= trace.first_unrun) return;
      const Event& source = trace.accesses[earlier];
      if (source.thread != access.thread && source.time.precedes(access.time) &&
          (index >= trace.first_unrun || coverage.saw_all_between(source, access))) {
        trace.dependences.push_back({earlier, index});
      }
    };
    History& history = histories[access.object];
    if (writes(access.op)) {
      depend_on(history.write);
      for (const uint32_t read : history.reads) depend_on(read);
      history.write = index;
      history.reads.clear();
      continue;
    }
    const auto repeated = std::ranges::find_if(history.reads, [&](auto read) {
      return trace.accesses[read].thread == access.thread &&
             trace.accesses[read].site == access.site;
    });
    if (repeated != history.reads.end()) {
      *repeated = index;
    } else {
      depend_on(history.write);
      history.reads.push_back(index);
    }
  }
}

AccessTrace trace_of(const AnalyzedRun& run, std::span<const std::pair<Event, LocationId>> usual) {
  AccessTrace trace;
  trace.run = &run;
  std::copy_if(run.events.begin(), run.events.end(), std::back_inserter(trace.accesses),
               [&](const Event& event) { return is_access(run, event); });
  trace.first_unrun = static_cast<uint32_t>(trace.accesses.size());
  if (!usual.empty()) add_unrun_writes(trace, usual);
  find_dependences(trace);
  return trace;
}

}  // namespace

AccessTraces traces_of(const Dataset& dataset) {
  std::vector<std::pair<Event, LocationId>> usual;
  for (const AnalyzedRun* run : dataset.passing) {
    if (auto found = first_writes(*run); found.size() > usual.size()) usual = std::move(found);
  }
  AccessTraces traces;
  for (const AnalyzedRun* run : dataset.failing) {
    if (AccessTrace trace = trace_of(*run, usual); !trace.dependences.empty())
      traces.all.push_back(std::move(trace));
  }
  traces.failing = traces.all.size();
  for (const AnalyzedRun* run : dataset.passing) traces.all.push_back(trace_of(*run, {}));
  return traces;
}

}  // namespace ptmon::localizer::patterns
