#include "decoder/probe_log/probe_log.h"

#include <fmt/core.h>

#include <unordered_map>

#include "decoder/events/iterations.h"
#include "decoder/probe_log/names.h"
#include "decoder/probe_log/parts.h"

namespace ptmon::decoder::probe_log {
namespace {

using format::ProbedAccess;

class Accesses {
 public:
  Accesses(Snapshot& snapshot, const Records& records, Timeline& timeline)
      : snapshot_(snapshot),
        records_(records),
        timeline_(timeline),
        partition_(cut_into_parts(records.cells)),
        states_(partition_.parts.size()),
        sites_(records.sites.size()),
        names_(snapshot, records.sites.size()) {}

  void run() {
    const size_t calls = timeline_.events.size();
    timeline_.events.reserve(calls + records_.accesses.size());
    for (const ProbedAccess& access : records_.accesses) add_access(access);
    snapshot_.set_time(format::kForever);
    for (size_t index = 0; index < calls; ++index) {
      if (timeline_.events[index].op == Op::kFree) add_frees(timeline_.events[index]);
    }
    add_watches();
  }

 private:
  struct ProbedSite {
    SiteId site = kNoSite;
    SiteId instruction = kNoSite;
    std::optional<x86::Point> place;  // of `site`
    std::optional<x86::Point> as_reader;
    std::optional<x86::Point> as_writer;
  };
  struct PartState {
    ObjectId object = kNoObject;
    uint32_t hits = 0;
  };

  const ProbedSite& site_of(const ProbedAccess& access) {
    std::optional<ProbedSite>& known = sites_[access.site];
    if (known) return *known;
    const uint64_t& address = records_.sites[access.site];
    const SiteId site = snapshot_.user_site(std::span(&address, 1));
    const auto point = snapshot_.point_at(address);
    return known.emplace(ProbedSite{site, snapshot_.site_at(address), snapshot_.point_of(site),
                                    as_user(point, false), as_user(point, true)});
  }

  void add_access(const ProbedAccess& access) {
    snapshot_.set_time(access.time);
    const ProbedSite& site = site_of(access);
    const bool writes = (access.flags & ProbedAccess::kWrites) != 0;
    const Partition::Span span = partition_.of_cell[access.cell];
    Event event{.time = {access.time, access.time},
                .site = site.site,
                .instruction = site.instruction,
                .thread = access.thread,
                .op = writes ? Op::kWrite : Op::kRead,
                .provenance = Provenance::kProbe};
    for (uint32_t index = span.first; index < span.end; ++index) {
      const Part& part = partition_.parts[index];
      Names::Use use{access.site, writes ? site.as_writer : site.as_reader, access.time};
      if (part.address != records_.cells[access.cell].address) use.user.reset();
      PartState& state = states_[index];
      if (state.hits++ == 0) {
        state.object = static_cast<ObjectId>(timeline_.objects.size());
        timeline_.objects.push_back({ObjectKind::kMemory, kNoLocation, part.address, part.size});
        if (part.lifetime != 0) use.block = snapshot_.calls().block_at(part.address, access.time);
        if (use.block != nullptr) in_block_[use.block].push_back(state.object);
      }
      names_.name(timeline_.objects[state.object], use);
      event.object = state.object;
      if (index == span.first) event.iteration = iterations_.advance(event, site.place);
      timeline_.events.push_back(event);
    }
  }

  void add_frees(Event free) {
    const uint64_t address = timeline_.objects[free.object].address;
    const auto found = in_block_.find(snapshot_.calls().block_at(address, free.time.end));
    if (found == in_block_.end() || found->first->address != address) return;
    for (const ObjectId object : found->second) {
      free.object = object;
      timeline_.events.push_back(free);
    }
    // The first free and a second are all that matter, and each more would repeat every object.
    if (found->first->freed_at < free.time.end) in_block_.erase(found);
  }

  void add_watches() {
    const format::Hunt& head = records_.head;
    for (size_t index = 0; index < states_.size(); ++index) {
      if (states_[index].hits == 0) continue;
      const Part& part = partition_.parts[index];
      const uint64_t since = std::max(part.whole_since, head.accesses_whole_since);
      timeline_.watches.push_back({.object = states_[index].object,
                                   .time = {since, head.traced_until},
                                   .hits = states_[index].hits,
                                   .sees_all_threads = !part.has_gaps,
                                   .from_start = since == 0,
                                   .cut_short = since != 0 || head.events_lost != 0,
                                   .is_traced = true});
    }
  }

  Snapshot& snapshot_;
  const Records& records_;
  Timeline& timeline_;
  Partition partition_;
  std::vector<PartState> states_;
  std::vector<std::optional<ProbedSite>> sites_;
  std::unordered_map<const Block*, std::vector<ObjectId>> in_block_;
  Names names_;
  Iterations iterations_;
};

void add_notes(const Records& records, std::vector<std::string>& notes) {
  const format::Hunt& head = records.head;
  notes.push_back(
      fmt::format("A hunt chose this order, and probed the accesses of {}.",
                  records.probed_modules.empty() ? "no module" : records.probed_modules));
  if (head.accesses_dropped != 0) {
    notes.push_back(fmt::format("For size, the dump lacks {} early accesses{}.",
                                head.accesses_dropped,
                                head.accesses_whole_since == 0 ? " to the busiest memory" : ""));
  }
  if (head.calls_dropped != 0) {
    notes.push_back(
        fmt::format("For size, the dump lacks {} early lock and heap calls.", head.calls_dropped));
  }
  if (head.events_lost != 0)
    notes.push_back(
        fmt::format("The log was full, and lacks the last {} events.", head.events_lost));
}

}  // namespace

void add_accesses(Snapshot& snapshot, const Records& records, Timeline& timeline) {
  Accesses(snapshot, records, timeline).run();
  add_notes(records, timeline.notes);
  timeline.calls_whole_since =
      records.head.events_lost != 0 ? format::kForever : records.head.calls_whole_since;
}

}  // namespace ptmon::decoder::probe_log
