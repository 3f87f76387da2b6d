#include "decoder/dump.h"

#include <fmt/core.h>

#include <utility>

#include "common/error.h"
#include "common/format/record_reader.h"
#include "decoder/input_file.h"
#include "decoder/rewind.h"

namespace ptmon::decoder {
namespace {

using format::RecordType;

template <typename Item>
void append(std::vector<Item>& items, format::Bytes body) {
  const size_t count = body.size() / sizeof(Item);
  if (count == 0) return;
  items.resize(items.size() + count);
  std::memcpy(static_cast<void*>(&items[items.size() - count]), body.data(), count * sizeof(Item));
}

void add_events(Dump& dump, const format::Record& record) {
  const auto head = record.head<format::SyncEvents>();
  std::vector<Dump::EventRun>& runs = dump.threads[head.thread].runs;
  if (runs.empty() ||
      runs.back().first_sequence + runs.back().events.size() != head.first_sequence) {
    runs.push_back({head.first_sequence, {}});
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
  const auto body = [&] { return std::vector(record.body.begin(), record.body.end()); };
  switch (record.type) {
    case RecordType::kTraceSetup:
      dump.trace_setup = record.head<format::TraceSetup>();
      append(dump.clock, record.body);
      break;
    case RecordType::kTracePause:
      dump.trace_pauses.push_back(record.head<format::TracePause>());
      break;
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
                               body()});
      break;
    }

    case RecordType::kPmuSample:
      dump.pmu_samples.push_back(record.head<format::PmuSample>());
      break;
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

void add_hunt_record(hunt::Records& hunt, const format::Record& record) {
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
      hunt.steps.push_back(
          {record.head<format::ProofStep>(), {record.body.begin(), record.body.end()}});
      break;
    case RecordType::kCompanion: hunt.companion_of = record.head<format::Companion>().of_run; break;
    case RecordType::kIsolation: hunt.isolation = record.head<format::Isolation>(); break;
    case RecordType::kReversal: hunt.reversals.push_back(record.head<format::Reversal>()); break;
    default: add_call_record(hunt.calls, record);
  }
}

void add_record(Dump& dump, const format::Record& record) {
  const auto body = [&] { return std::vector(record.body.begin(), record.body.end()); };
  switch (record.type) {
    case RecordType::kProcess:
      dump.process = record.head<format::Process>();
      dump.program = record.text();
      break;
    case RecordType::kArguments: add_arguments(dump, record); break;
    case RecordType::kLimit: dump.limits.push_back(record.head<format::Limit>()); break;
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
      dump.start_arguments[head.thread] = {head, body()};
      break;
    }
    case RecordType::kWatch: dump.watches.push_back(record.head<format::Watch>()); break;
    case RecordType::kHit: dump.hits.push_back({record.head<format::Hit>(), body()}); break;
    case RecordType::kSample: dump.samples.push_back(record.head<format::Sample>()); break;
    case RecordType::kMemory:
      dump.memory.push_back({record.head<format::Memory>().address, body()});
      break;
    case RecordType::kZeroMemory:
      dump.zero_memory.push_back(record.head<format::ZeroMemory>());
      break;
    case RecordType::kCycleMember:
      dump.cycle.push_back(record.head<format::CycleMember>().thread);
      break;
    case RecordType::kRecovery:
      dump.recovery = record.head<format::Recovery>();
      dump.recovery_reason = record.text();
      break;
    case RecordType::kAwaitedRead:
      dump.awaited_reads.push_back(record.head<format::AwaitedRead>());
      break;
    case RecordType::kHunt: add_hunt_record(dump.hunt.emplace(), record); break;
    default:
      add_hardware_record(dump, record);
      if (dump.hunt) add_hunt_record(*dump.hunt, record);
  }
}

// A decoded trace goes by thread id, which the kernel may have given to a later thread.
void drop_ambiguous_traces(Dump& dump) {
  std::map<uint32_t, uint32_t> numbers;
  for (const auto& [number, thread] : dump.threads)
    dump.traces.erase(std::exchange(numbers[thread.head.tid], number));
}

// Returns how many bytes from `address` on were filled in.
size_t read_from_one_record(const Dump& dump, uint64_t address, std::span<std::byte> into) {
  size_t size = into.size();
  for (const Dump::Memory& piece : dump.memory) {
    if (const uint64_t offset = address - piece.address; offset < piece.bytes.size()) {
      size = std::min(size, piece.bytes.size() - offset);
      std::memcpy(into.data(), &piece.bytes[offset], size);
      return size;
    }
    // This record counts before the later ones, from where it begins.
    if (piece.address > address) size = std::min(size, piece.address - address);
  }
  for (const format::ZeroMemory& zeros : dump.zero_memory) {
    if (const uint64_t offset = address - zeros.address; offset < zeros.size) {
      size = std::min(size, zeros.size - offset);
      std::memset(into.data(), 0, size);
      return size;
    }
  }
  return 0;
}

std::string describe_damage(const format::RecordReader& reader, size_t size) {
  switch (reader.damage()) {
    case format::Damage::kForeign:
      return fmt::format("not a ptmon dump. Give a {} file, or the folder that PTMON_DIR named",
                         format::kDumpSuffix);
    case format::Damage::kNewerFormat:
      return fmt::format(
          "written in format {}, but this ptmon reads up to format {}. Upgrade ptmon",
          reader.version(), format::kVersion);
    case format::Damage::kTruncated:
      return fmt::format("truncated: it ends after {} bytes, before its last record. Copy it again",
                         size);
    default:
      return fmt::format("corrupt: the record at byte {} fails its checksum. Copy it again",
                         reader.position());
  }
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
    const size_t size = read_from_one_record(*this, address + done, into.subspan(done));
    if (size == 0) break;
    done += size;
  }
  return done;
}

Dump parse_dump(const std::string& name, format::Bytes contents, const format::Magic& magic) {
  Dump dump;
  dump.path = name;
  format::RecordReader reader(magic, contents);
  while (const auto record = reader.next()) add_record(dump, *record);
  if (reader.damage() != format::Damage::kNone) {
    throw Error(fmt::format("{}: {}", name, describe_damage(reader, contents.size())));
  }
  if (magic == format::kDumpMagic && dump.process.pid == 0) {
    throw Error(fmt::format("{}: corrupt: it describes no process. Copy it again", name));
  }
  if (dump.hunt && !dump.hunt->is_consistent()) {
    throw Error(
        fmt::format("{}: corrupt: its trace refers to what it does not hold. Hunt again", name));
  }
  for (auto& [number, thread] : dump.threads) thread.head.number = number;
  drop_ambiguous_traces(dump);
  rewind_to_failure(dump);
  return dump;
}

Dump read_dump(const std::filesystem::path& path) {
  // A pipe that lies in a folder would be waited on for ever.
  std::error_code error;
  if (std::filesystem::is_other(path, error))
    throw Error(fmt::format("{}: not a ptmon dump, nor a plain file", path.string()));
  return parse_dump(path.string(), InputFile(path).bytes());
}

}  // namespace ptmon::decoder
