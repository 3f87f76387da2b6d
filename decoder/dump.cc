#include "decoder/dump.h"

#include <fmt/core.h>

#include <cerrno>
#include <fstream>

#include "common/error.h"
#include "common/format/record_reader.h"
#include "common/os/text.h"
#include "decoder/rewind.h"

namespace ptmon::decoder {
namespace {

using format::RecordType;

constexpr uintmax_t kLargestDump = uintmax_t{1} << 30;

void add_events(Dump& dump, const format::Record& record) {
  const auto head = record.head<format::SyncEvents>();
  std::vector<Dump::EventRun>& runs = dump.threads[head.thread].runs;
  if (runs.empty() ||
      runs.back().first_sequence + runs.back().events.size() != head.first_sequence) {
    runs.push_back({head.first_sequence, {}});
  }
  std::vector<format::SyncEvent>& events = runs.back().events;
  const size_t count = record.body.size() / sizeof(format::SyncEvent);
  if (count == 0) return;
  events.resize(events.size() + count);
  std::memcpy(&events[events.size() - count], record.body.data(), count * sizeof events[0]);
}

void add_record(Dump& dump, const format::Record& record) {
  const auto body = [&] { return std::vector(record.body.begin(), record.body.end()); };
  switch (record.type) {
    case RecordType::kProcess:
      dump.process = record.head<format::Process>();
      dump.program = record.text();
      break;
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
    case RecordType::kWatch: dump.watches.push_back(record.head<format::Watch>()); break;
    case RecordType::kHit: dump.hits.push_back({record.head<format::Hit>(), body()}); break;
    case RecordType::kSample: dump.samples.push_back(record.head<format::Sample>()); break;
    case RecordType::kMemory:
      dump.memory.push_back({record.head<format::Memory>().address, body()});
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
    default: break;
  }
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
    const auto piece = std::find_if(memory.begin(), memory.end(), [&](const Memory& candidate) {
      return address + done - candidate.address < candidate.bytes.size();
    });
    if (piece == memory.end()) break;
    const size_t offset = address + done - piece->address;
    const size_t size = std::min(into.size() - done, piece->bytes.size() - offset);
    std::memcpy(&into[done], &piece->bytes[offset], size);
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
  for (auto& [number, thread] : dump.threads) thread.head.number = number;
  rewind_to_failure(dump);
  return dump;
}

Dump read_dump(const std::filesystem::path& path) {
  std::error_code error;
  const uintmax_t size = std::filesystem::file_size(path, error);
  if (error) throw Error(fmt::format("{}: cannot read it: {}", path.string(), error.message()));
  std::ifstream file(path, std::ios::binary);
  if (!file) {
    throw Error(
        fmt::format("{}: cannot read it: {}. Dumps are private to the user who ran the program",
                    path.string(), os::error_text(errno)));
  }
  // The start is enough to refuse a file that is far too large to be a dump.
  std::string contents(size > kLargestDump ? sizeof(format::FileHeader) : size, '\0');
  file.read(contents.data(), static_cast<std::streamsize>(contents.size()));
  contents.resize(static_cast<size_t>(file.gcount()));
  if (size > kLargestDump &&
      contents.starts_with({format::kDumpMagic.data(), format::kDumpMagic.size()})) {
    throw Error(
        fmt::format("{}: larger than 1 GiB, which no dump is. Copy it again", path.string()));
  }
  return parse_dump(path.string(), format::bytes_of(contents));
}

}  // namespace ptmon::decoder
