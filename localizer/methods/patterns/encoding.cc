#include "localizer/methods/patterns/encoding.h"

#include <tsl/robin_map.h>

#include <algorithm>

#include "common/mix_bits.h"
#include "localizer/evidence/pairs.h"
#include "localizer/evidence/thread_order.h"

namespace ptmon::localizer::patterns {
namespace {

class Numbering {
 public:
  uint32_t operator()(uint32_t one, uint32_t other) {
    return numbers_.try_emplace(uint64_t{one} << 32 | other, static_cast<uint32_t>(numbers_.size()))
        .first->second;
  }

 private:
  tsl::robin_map<uint64_t, uint32_t, MixBits> numbers_;
};

std::vector<ThreadedTrace> name_events(const AccessTraces& traces, Identity identity) {
  Numbering by_code;
  Numbering by_thread;
  std::vector<ThreadedTrace> named;
  for (const AccessTrace& trace : traces.all) {
    auto& [events, threads] = named.emplace_back();
    for (uint32_t index = 0; index < trace.accesses.size(); ++index) {
      const Event& access = trace.accesses[index];
      const Symbol symbol = by_code(key_of(access), trace.location(index));
      events.push_back(identity == Identity::kByCode ? symbol : by_thread(symbol, access.thread));
      threads.push_back(access.thread);
    }
  }
  return named;
}

EncodedTrace place_accesses(const AccessTrace& trace, const MacroTraces& macros, size_t number) {
  EncodedTrace encoded;
  for (uint32_t place = 0; place < macros.traces[number].size(); ++place) {
    encoded.macro_of.insert(encoded.macro_of.end(),
                            macros.macros[macros.traces[number][place]].size(), place);
  }
  tsl::robin_map<ThreadId, uint32_t> counts;
  for (const Event& access : trace.accesses) encoded.rank.push_back(counts[access.thread]++);
  return encoded;
}

// What it takes to see a link.
struct Sight {
  LocationId location;
  std::array<SiteId, 2> instructions;
};

void note_watching(const AnalyzedRun& run, size_t number, const std::vector<Sight>& sights,
                   std::vector<Link>& links) {
  const Coverage coverage(run);
  const std::vector<LocationId> locations = coverage.whole_locations();
  const std::vector<SiteId> instructions = coverage.whole_instructions();
  const auto is_probed = [&](SiteId site) {
    return std::binary_search(instructions.begin(), instructions.end(), site);
  };
  for (size_t id = 0; id < links.size(); ++id) {
    // A hunt's dump leaves out only the memory that its run did not share.
    links[id].watching[number] =
        links[id].passing[number] || run.is_hunted ||
        std::binary_search(locations.begin(), locations.end(), sights[id].location) ||
        std::ranges::all_of(sights[id].instructions, is_probed);
  }
}

}  // namespace

Encoding::Encoding(const AccessTraces& traces, Identity identity) {
  const std::vector<ThreadedTrace> named = name_events(traces, identity);
  macros = derive_macros(named);
  Numbering link_ids;
  std::vector<Sight> sights;
  for (size_t number = 0; number < traces.all.size(); ++number) {
    const AccessTrace& trace = traces.all[number];
    const Sequence& events = named[number].events;
    auto& edges = encoded.emplace_back(place_accesses(trace, macros, number)).edges;
    const ThreadOrder order(*trace.run);
    for (const auto [from, to] : trace.dependences) {
      const LinkId id = link_ids(events[from], events[to]);
      if (id == links.size()) {
        links.push_back({events[from], events[to]});
        sights.push_back({trace.location(from),
                          {trace.accesses[from].instruction, trace.accesses[to].instruction}});
      }
      number < traces.failing ? links[id].failing.set(number)
                              : links[id].passing.set(number - traces.failing);
      if (number < traces.failing && !links[id].can_race)
        links[id].can_race =
            to >= trace.first_unrun || !order.forces(trace.accesses[from], trace.accesses[to]);
      edges.push_back({{from, to}, id});
    }
    const std::vector<uint32_t>& threads = named[number].threads;
    std::ranges::stable_sort(edges, [&](const auto& a, const auto& b) {
      return std::pair(threads[a.accesses.from], a.accesses.from) <
             std::pair(threads[b.accesses.from], b.accesses.from);
    });
  }
  for (size_t number = traces.failing; number < traces.all.size(); ++number)
    note_watching(*traces.all[number].run, number - traces.failing, sights, links);
}

bool Encoding::is_reversible(LinkId link) const {
  return std::ranges::any_of(links, [&](const Link& other) {
    return other.from == links[link].to && other.to == links[link].from && other.passing.any();
  });
}

}  // namespace ptmon::localizer::patterns
