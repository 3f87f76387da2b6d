#include "decoder/dump/dump.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "common/error.h"
#include "decoder/dump/dump_reader.h"
#include "decoder/dump/input_file.h"

namespace ptmon::decoder {
namespace {

using format::Damage;
using format::RecordType;

template <typename Item>
void append(std::vector<Item>& items, format::Bytes body) {
  const size_t count = body.size() / sizeof(Item);
  if (count == 0) return;
  items.resize(items.size() + count);
  std::memcpy(static_cast<void*>(&items[items.size() - count]), body.data(), count * sizeof(Item));
}

template <typename Head>
void add_head(std::vector<Head>& heads, const format::Record& record) {
  heads.push_back(record.head<Head>());
}

std::vector<std::byte> body_of(const format::Record& record) {
  return {record.body.begin(), record.body.end()};
}

void add_events(Dump& dump, const format::Record& record) {
  const auto head = record.head<format::SyncEvents>();
  std::vector<Dump::EventRun>& runs = dump.threads[head.thread].runs;
  if (runs.empty() ||
      runs.back().first_sequence + runs.back().events.size() != head.first_sequence) {
    runs.push_back({head.first_sequence, {}, head.gap_ended_by});
  }
  append(runs.back().events, record.body);
}

void add_arguments(Dump& dump, const format::Record& record) {
  dump.arguments_left_out = record.head<format::Arguments>().left_out;
  dump.arguments.clear();
  for (std::string_view rest = record.text(); !rest.empty();) {
    const std::string& argument = dump.arguments.emplace_back(rest.substr(0, rest.find('\0')));
    rest.remove_prefix(std::min(argument.size() + 1, rest.size()));
  }
}

void add_past_frees(Dump& dump, const format::Record& record) {
  const uint32_t thread = record.head<format::PastFrees>().thread;
  std::vector<format::PastFree> frees;
  append(frees, record.body);
  for (const format::PastFree& free : frees)
    dump.past_frees.push_back({free.block, free.site, thread, free.not_before, free.not_after});
}

void add_hardware_record(Dump& dump, const format::Record& record) {
  switch (record.type) {
    case RecordType::kTraceSetup:
      dump.trace_setup = record.head<format::TraceSetup>();
      append(dump.clock, record.body);
      break;
    case RecordType::kTracePause: add_head(dump.trace_pauses, record); break;
    case RecordType::kTrace: {
      const auto head = record.head<format::Trace>();
      dump.traces[head.thread].head = head;
      append(dump.traces[head.thread].bytes, record.body);
      break;
    }
    case RecordType::kCreator: {
      const auto head = record.head<format::Creator>();
      dump.creators.push_back({{.registers = head.registers,
                                .first_time = head.begin,
                                .last_time = head.end,
                                .thread = head.thread},
                               body_of(record)});
      break;
    }
    case RecordType::kPmuSample: add_head(dump.pmu_samples, record); break;
    default: break;
  }
}

void add_call_record(CallTable& table, const format::Record& record) {
  const std::string_view text = record.text();
  if (record.type == RecordType::kFunction)
    table.functions.push_back({record.head<format::Function>().entry, std::string(text), {}});
  if (record.type == RecordType::kFunctionVariable && !table.functions.empty()) {
    const size_t split = text.find('\0');
    table.functions.back().variables.push_back({record.head<format::FunctionVariable>(),
                                                std::string(text.substr(0, split)),
                                                std::string(text.substr(split + 1))});
  }
  if (record.type == RecordType::kCallValues) {
    table.calls.push_back({record.head<format::CallValues>(), {}});
    append(table.calls.back().values, record.body);
  }
}

void add_hunt_record(probe_log::Records& hunt, const format::Record& record) {
  switch (record.type) {
    case RecordType::kHunt:
      hunt.head = record.head<format::Hunt>();
      hunt.probed_modules = record.text();
      break;
    case RecordType::kProbedSites: append(hunt.sites, record.body); break;
    case RecordType::kCells: append(hunt.cells, record.body); break;
    case RecordType::kProbedAccesses: append(hunt.accesses, record.body); break;
    case RecordType::kProof:
      hunt.proof = record.head<format::Proof>();
      hunt.found_by = record.text();
      break;
    case RecordType::kProofStep:
      hunt.steps.push_back({record.head<format::ProofStep>(), body_of(record)});
      break;
    case RecordType::kCompanion: hunt.companion_of = record.head<format::Companion>().of_run; break;
    case RecordType::kIsolation: hunt.isolation = record.head<format::Isolation>(); break;
    case RecordType::kReversal: add_head(hunt.reversals, record); break;
    default: add_call_record(hunt.calls, record);
  }
}

void add_record(Dump& dump, const format::Record& record) {
  switch (record.type) {
    case RecordType::kProcess:
      dump.process = record.head<format::Process>();
      dump.program = record.text();
      break;
    case RecordType::kArguments: add_arguments(dump, record); break;
    case RecordType::kLimit: add_head(dump.limits, record); break;
    case RecordType::kCost: dump.cost = record.head<format::Cost>(); break;
    case RecordType::kNote: dump.notes[record.head<format::Note>().kind] = record.text(); break;
    case RecordType::kModule:
      dump.modules.push_back({record.head<format::Module>(), std::string(record.text())});
      break;
    case RecordType::kThread: {
      const auto head = record.head<format::Thread>();
      dump.threads[head.number].head = head;
      dump.threads[head.number].name = record.text();
      break;
    }
    case RecordType::kSyncEvents: add_events(dump, record); break;
    case RecordType::kPastFrees: add_past_frees(dump, record); break;
    case RecordType::kBlockingCalls: {
      const auto head = record.head<format::BlockingCalls>();
      dump.threads[head.thread].blocking_calls_lost = head.lost;
      append(dump.threads[head.thread].blocking_calls, record.body);
      break;
    }
    case RecordType::kStartArgument: {
      const auto head = record.head<format::StartArgument>();
      dump.start_arguments[head.thread] = {head, body_of(record)};
      break;
    }
    case RecordType::kWatch: add_head(dump.watches, record); break;
    case RecordType::kHit:
      dump.hits.push_back({record.head<format::Hit>(), body_of(record)});
      break;
    case RecordType::kSample: add_head(dump.samples, record); break;
    case RecordType::kMemory:
      dump.memory.push_back({record.head<format::Memory>().address, body_of(record)});
      break;
    case RecordType::kZeroMemory: add_head(dump.zero_memory, record); break;
    case RecordType::kCycleMember:
      dump.cycle.push_back(record.head<format::CycleMember>().thread);
      break;
    case RecordType::kRecovery:
      dump.recovery = record.head<format::Recovery>();
      dump.recovery_reason = record.text();
      break;
    case RecordType::kAwaitedRead: add_head(dump.awaited_reads, record); break;
    case RecordType::kHunt: add_hunt_record(dump.hunt.emplace(), record); break;
    default:
      add_hardware_record(dump, record);
      dump.probes.add(record);
      if (dump.hunt) add_hunt_record(*dump.hunt, record);
  }
}

// Whether every index has its entry, and every cell is a stretch of memory.
bool is_consistent(const probe_log::Records& hunt) {
  const auto is_memory = [](const format::Cell& cell) {
    return cell.address + cell.size > cell.address;
  };
  const auto is_known = [&](const format::ProbedAccess& access) {
    return access.site < hunt.sites.size() && access.cell < hunt.cells.size();
  };
  const auto has_steps = [&](const format::Reversal& reversal) {
    return reversal.first < hunt.steps.size() && reversal.then < hunt.steps.size();
  };
  return hunt.calls.is_consistent() && std::ranges::all_of(hunt.cells, is_memory) &&
         std::ranges::all_of(hunt.accesses, is_known) &&
         std::ranges::all_of(hunt.reversals, has_steps);
}

// A decoded trace is known by its thread id, which the kernel may have given to a later thread.
// Only the last thread with each id keeps its trace.
void drop_ambiguous_traces(Dump& dump) {
  std::map<uint32_t, uint32_t> numbers;
  for (const auto& [number, thread] : dump.threads)
    dump.traces.erase(std::exchange(numbers[thread.head.tid], number));
}

void index_memory(Dump& dump) {
  size_t id = 0;
  for (const Dump::Memory& piece : dump.memory)
    dump.memory_index.add(piece.address, piece.bytes.size(), id++);
  for (const format::ZeroMemory& zeros : dump.zero_memory)
    dump.memory_index.add(zeros.address, zeros.size, id++);
}

// The cause, without what to do about it.
std::string describe_damage(const DumpReader& reader, size_t size) {
  switch (reader.damage()) {
    case Damage::kForeign: return "not a ptmon dump";
    case Damage::kNewerFormat:
      return fmt::format("written in format {}, but this ptmon reads up to format {}",
                         reader.version(), format::newest_version(format::kDumpMagic));
    case Damage::kTruncated:
      return fmt::format("truncated: it ends after {} bytes, before its last record", size);
    case Damage::kMalformed:
      return fmt::format("corrupt: the compressed block at byte {} does not expand to records",
                         reader.position());
    case Damage::kTooLarge:
      return fmt::format("corrupt: it expands to more than {} MiB, which no dump of its size does",
                         DumpReader::expansion_limit(size) >> 20);
    default:
      return fmt::format("corrupt: the record at byte {} fails its checksum", reader.position());
  }
}

bool can_salvage(Damage damage, const Dump& intact) {
  return intact.process.pid != 0 && (damage == Damage::kTruncated || damage == Damage::kCorrupt ||
                                     damage == Damage::kMalformed);
}

std::string next_step(Damage damage, const Dump& intact, const format::Magic& magic) {
  if (damage == Damage::kForeign)
    return fmt::format("Give a {} file, or the folder that PTMON_DIR named", format::kDumpSuffix);
  if (damage == Damage::kNewerFormat) return "Upgrade ptmon";
  if (magic != format::kDumpMagic || !can_salvage(damage, intact)) return "Copy it again";
  return "Copy it again, or see what is left of it with `pt-localize timeline --salvage`";
}

Dump parse(const std::string& name, format::Bytes contents, const format::Magic& magic,
           bool salvages) {
  Dump dump;
  dump.path = name;
  DumpReader reader(magic, contents);
  do {
    while (const auto record = reader.next()) {
      dump.expanded_bytes +=
          sizeof(format::RecordHeader) + record->head_bytes.size() + record->body.size();
      add_record(dump, *record);
    }
    if (reader.damage() == Damage::kNone) break;
    const std::string cause = describe_damage(reader, contents.size());
    if (!salvages || !can_salvage(reader.damage(), dump))
      throw Error(fmt::format("{}: {}. {}", name, cause, next_step(reader.damage(), dump, magic)));
    if (dump.damage.empty()) dump.damage = cause;
  } while (reader.skip_damage());

  if (magic == format::kDumpMagic && dump.process.pid == 0) {
    throw Error(fmt::format("{}: corrupt: it describes no process. Copy it again", name));
  }
  if (dump.hunt && !is_consistent(*dump.hunt)) {
    throw Error(
        fmt::format("{}: corrupt: its trace refers to what it does not hold. Hunt again", name));
  }
  for (auto& [number, thread] : dump.threads) thread.head.number = number;
  index_memory(dump);
  drop_ambiguous_traces(dump);
  rewind_to_failure(dump);
  dump.has_blocking_calls = std::ranges::any_of(
      dump.threads, [](const auto& entry) { return !entry.second.blocking_calls.empty(); });
  return dump;
}

}  // namespace

std::string Dump::note(format::NoteKind kind) const {
  const auto found = notes.find(kind);
  return found != notes.end() ? found->second : "";
}

format::BuildId Dump::executable_id() const {
  for (const Module& module : modules) {
    if (module.head.role == format::ModuleRole::kExecutable) return module.head.build_id;
  }
  return {};
}

size_t Dump::read_memory(uint64_t address, std::span<std::byte> into) const {
  size_t done = 0;
  while (done < into.size()) {
    const auto found = memory_index.find(address + done);
    if (!found) break;
    const size_t size = std::min(found->size, into.size() - done);
    if (found->id < memory.size()) {
      const Memory& piece = memory[found->id];
      std::memcpy(&into[done], &piece.bytes[address + done - piece.address], size);
    } else {
      std::memset(&into[done], 0, size);
    }
    done += size;
  }
  return done;
}

Dump parse_dump(const std::string& name, format::Bytes contents, const format::Magic& magic) {
  return parse(name, contents, magic, false);
}

Dump salvage_dump(const std::string& name, format::Bytes contents) {
  return parse(name, contents, format::kDumpMagic, true);
}

Dump read_dump(const std::filesystem::path& path) {
  // A pipe that lies in a folder would be waited on for ever.
  std::error_code error;
  if (std::filesystem::is_other(path, error))
    throw Error(fmt::format("{}: not a ptmon dump, nor a plain file", path.string()));
  return parse_dump(path.string(), InputFile(path).bytes());
}

}  // namespace ptmon::decoder
