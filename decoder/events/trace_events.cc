#include "decoder/events/access_events.h"

#include <set>

#include "decoder/addresses/shared_cells.h"

namespace ptmon::decoder {
namespace {

using addresses::Access;
using addresses::CellHistory;

// An alias class: the accesses to one field of a type, on whichever objects, or without debug
// information those by one instruction. An access with an unknown address may alias any other in
// it.
struct AliasClass {
  struct Write {
    Interval time;
    uint32_t unknown;
    size_t next_other = 0;  // the next with another unknown
  };

  std::vector<Write> writes;
  std::set<uint32_t> unknowns;  // of reads too; a few are enough

  [[nodiscard]] bool has_write_beside(uint32_t unknown, const Interval& time) const {
    constexpr int kMostChecked = 8;
    auto next = static_cast<size_t>(
        std::ranges::partition_point(
            writes, [&](const Write& write) { return write.time.precedes(time); }) -
        writes.begin());
    for (int checked = 0; checked < kMostChecked && next < writes.size(); ++checked) {
      if (writes[next].unknown == unknown) next = writes[next].next_other;
      if (next < writes.size() && !time.precedes(writes[next++].time)) return true;
    }
    return false;
  }
};

struct Instruction {
  std::optional<x86::Point> point;
  std::optional<symbols::Variable> variable;  // if it has a type of the program's
  AliasClass* aliases = nullptr;
};

class TraceEvents {
 public:
  TraceEvents(Snapshot& snapshot, ObjectTable& objects, Timeline& timeline,
              addresses::Emulation& emulation)
      : snapshot_(snapshot),
        objects_(objects),
        timeline_(timeline),
        emulation_(emulation),
        log_(emulation.log),
        instructions_(emulation.code.size()) {
    const auto& threads = snapshot.dump().threads;
    if (threads.size() > 1) threaded_since_ = std::next(threads.begin())->second.head.started_at;
  }

  std::vector<PlacedEvent> run() {
    const std::vector<CellHistory> histories =
        addresses::histories_worth_keeping(snapshot_, emulation_);
    find_alias_classes();
    std::vector<std::pair<uint32_t, ObjectId>> accesses;
    for (const CellHistory& history : histories) {
      const ObjectId object = object_of(history);
      for (const uint32_t number : history.accesses) accesses.emplace_back(number, object);
      add_watches(history, object);
    }
    std::ranges::sort(accesses);
    accesses.erase(std::unique(accesses.begin(), accesses.end()), accesses.end());
    std::vector<PlacedEvent> events;
    for (const auto& [number, object] : accesses) {
      const Access& access = log_.accesses[number];
      // A dump that was written after a recovery shows the run up to the failure.
      if (log_.time_of(access).begin <= timeline_.process.dumped_at)
        events.push_back(event_of(access, object));
    }
    snapshot_.set_time(format::kForever);
    return events;
  }

 private:
  const Instruction& instruction_of(const Access& access) {
    Instruction& instruction = instructions_[access.code];
    if (instruction.aliases != nullptr) return instruction;
    const addresses::Code& code = emulation_.code[access.code];
    snapshot_.set_time(code.time);
    instruction.point = snapshot_.point_at(code.instruction.address);
    if (instruction.point && code.import.empty())
      instruction.variable = symbols::describe_operand(
          *snapshot_.binary_at(code.instruction.address), *instruction.point);
    const auto& variable = instruction.variable;
    instruction.aliases = &alias_classes_[variable ? variable->field : std::to_string(access.code)];
    if (variable && !variable->is_in_programs_terms()) instruction.variable.reset();
    return instruction;
  }

  void find_alias_classes() {
    constexpr size_t kEnoughUnknowns = 2;
    for (const Access& access : log_.accesses) {
      if (access.is_on_own_stack || !addresses::is_programs(emulation_, access)) continue;
      AliasClass& aliases = *instruction_of(access).aliases;
      if (aliases.unknowns.size() < kEnoughUnknowns)
        aliases.unknowns.insert(access.address.unknown);
      if (addresses::writes(access))
        aliases.writes.push_back({log_.time_of(access), access.address.unknown});
    }
    for (auto& [name, aliases] : alias_classes_) {
      std::vector<AliasClass::Write>& writes = aliases.writes;
      std::ranges::sort(writes, {}, [](const auto& write) { return write.time.end; });
      for (size_t i = writes.size(); i-- > 0;)
        writes[i].next_other = i + 1 < writes.size() && writes[i + 1].unknown == writes[i].unknown
                                   ? writes[i + 1].next_other
                                   : i + 1;
    }
  }

  // A heap address may be recovered in one run and not in the next. So that runs can be compared,
  // every object but a global is named by its field.
  ObjectId object_of(const CellHistory& history) {
    const auto [address, size] = history.cell;
    const Access* best = &log_.accesses[history.accesses.back()];
    for (const uint32_t number : history.accesses) {
      const Access& access = log_.accesses[number];
      if (access.size == size && (instruction_of(access).variable || best->size != size))
        best = &access;
    }
    const Instruction& user = instruction_of(*best);
    const uint64_t time = log_.time_of(*best).begin;
    snapshot_.set_time(time);
    MemoryUse use{std::nullopt, size, time, user.point};
    if (address.is_constant() &&
        (!user.variable || best->size != size || snapshot_.record_at(address.offset) != nullptr)) {
      use.address = address.offset;
      return objects_.named(ObjectKind::kMemory, use);
    }
    const auto [entry, is_new] = locations_.try_emplace(best->code);
    if (is_new) entry->second = locate(snapshot_, use).id;
    return objects_.field(address.is_constant() ? address.offset : 0, size, entry->second);
  }

  void add_watches(const CellHistory& history, ObjectId object) {
    const uint32_t unknown = history.cell.address.unknown;
    std::set<const AliasClass*> classes;
    for (const uint32_t number : history.accesses)
      classes.insert(instruction_of(log_.accesses[number]).aliases);
    const auto is_whole = [&](const Interval& time) {
      return !emulation_.untraced.overlap(time) &&
             std::ranges::none_of(classes, [&](const AliasClass* aliases) {
               return aliases->has_write_beside(unknown, time);
             });
    };
    const auto time_of = [&](size_t i) { return log_.time_of(log_.accesses[history.accesses[i]]); };
    const uint64_t stopped_at =
        snapshot_.dump().trace_setup.value_or(format::TraceSetup()).stopped_at;
    const bool has_gaps = !is_whole({threaded_since_, stopped_at - 1}) ||
                          std::ranges::any_of(classes, [&](const AliasClass* aliases) {
                            return aliases->unknowns.size() > aliases->unknowns.count(unknown);
                          });
    for (size_t first = 0, last = 0; first < history.accesses.size(); first = ++last) {
      while (last + 1 < history.accesses.size() &&
             is_whole(
                 {std::min(time_of(last).begin, time_of(last + 1).begin), time_of(last + 1).end})) {
        ++last;
      }
      const bool from_start =
          first == 0 && !history.lacks_early_ones &&
          is_whole({threaded_since_, std::max(threaded_since_, time_of(0).end)});
      if (first == last && !from_start) continue;
      timeline_.watches.push_back(
          {.object = object,
           .time = {from_start ? 0 : time_of(first).end, time_of(last).begin},
           .hits = last - first + 1,
           .from_start = from_start,
           .cut_short = has_gaps,
           .is_traced = true});
    }
  }

  PlacedEvent event_of(const Access& access, ObjectId object) {
    const auto [entry, is_new] = places_.try_emplace({access.code, access.context});
    if (is_new) {
      const addresses::Code& code = emulation_.code[access.code];
      snapshot_.set_time(code.time);
      std::vector<uint64_t> chain{code.instruction.address};
      for (uint32_t context = access.context; context != 0; context = log_.contexts[context].caller)
        chain.push_back(log_.contexts[context].return_address - 1);
      entry->second.event = {.time = {},
                             .site = snapshot_.user_site(chain),
                             .instruction = snapshot_.site_at(chain[0]),
                             .provenance = Provenance::kTrace};
      entry->second.place = snapshot_.point_of(entry->second.event.site);
    }
    PlacedEvent placed = entry->second;
    placed.event.time = log_.time_of(access);
    placed.event.time.end = std::min(
        placed.event.time.end, std::max(placed.event.time.begin, timeline_.process.dumped_at));
    placed.event.object = object;
    placed.event.thread = access.thread;
    placed.event.op = addresses::writes(access) ? Op::kWrite : Op::kRead;
    return placed;
  }

  Snapshot& snapshot_;
  ObjectTable& objects_;
  Timeline& timeline_;
  addresses::Emulation& emulation_;
  const addresses::AccessLog& log_;
  uint64_t threaded_since_ = 0;
  std::vector<Instruction> instructions_;
  std::map<std::string, AliasClass> alias_classes_;
  std::map<uint32_t, LocationId> locations_;
  std::map<std::pair<uint32_t, uint32_t>, PlacedEvent> places_;
};

}  // namespace

std::vector<PlacedEvent> traced_accesses(Snapshot& snapshot, ObjectTable& objects,
                                         Timeline& timeline, uint64_t most_instructions) {
  if (!timeline.trace) return {};
  addresses::Emulation emulated = addresses::emulate(snapshot, *timeline.trace, most_instructions);
  AddressRecovery& figures = timeline.address_recovery;
  figures.instructions = emulated.instructions;
  for (const Access& access : emulated.log.accesses) {
    if (access.is_on_own_stack || !addresses::is_programs(emulated, access)) continue;
    ++figures.accesses;
    figures.with_address += access.address.is_constant() ? 1 : 0;
  }
  return TraceEvents(snapshot, objects, timeline, emulated).run();
}

}  // namespace ptmon::decoder
