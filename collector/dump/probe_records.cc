#include "collector/dump/probe_records.h"

#include "collector/host/process.h"
#include "collector/state/probe_log.h"

namespace ptmon::collector {
namespace {

// The records of threads that have not failed stop at this many, which is 8 MB before compression.
constexpr size_t kMostRecords = 65536;

constinit std::array<format::ProbeRecord, Trail::kCapacity> copied{};

constinit std::array<std::array<uint64_t, 8>, Trail::kCapacity> entries{};

// A write that came after the thread's last access to an address is in none of its records.
void write_last_writers(format::RecordWriter& writer, const ProbeLog& log,
                        std::span<const format::ProbeRecord> records) {
  for (size_t i = 0; i < records.size(); ++i)
    entries[i] = log.writers[ProbeLog::entry_for(records[i].address())];
  writer.write(format::LastWriters(), std::as_bytes(std::span(entries).first(records.size())));
}

// Returns how many records it has written.
size_t write_trails(format::RecordWriter& writer, const ProbedThread& thread, bool has_failed) {
  const uint32_t number = thread.number;
  size_t written = 0;
  for (uint32_t variable = 0; variable < thread.trails.size(); ++variable) {
    const Trail* trail = thread.trails[variable];
    const uint64_t end = trail != nullptr ? trail->count.load() : 0;
    const uint64_t begin = end - std::min(end, Trail::kCapacity);
    for (uint64_t i = begin; i < end; ++i) copied[i - begin] = trail->records[i % Trail::kCapacity];
    if (end == 0) continue;
    // The thread may have gone on meanwhile, and may be in the middle of one more record.
    const uint64_t overwritten = trail->count + 1;
    const uint64_t first =
        std::clamp(overwritten - std::min(overwritten, Trail::kCapacity), begin, end);
    if (thread.number != number) break;
    writer.write(format::ProbeTrail{first, number, variable},
                 std::as_bytes(std::span(copied).subspan(first - begin, end - first)));
    if (has_failed) write_last_writers(writer, *thread.log, std::span(copied).first(end - begin));
    written += end - first;
  }
  return written;
}

void write_sites(format::RecordWriter& writer, const ProbeLog& log) {
  const auto write = [&](format::ProbeSite site) {
    writer.write(site, format::bytes_of(probed_sites.names[site.variable].view()));
  };
  for (const ProbedSite& site : std::span(probed_sites.sites).first(probed_sites.count)) {
    if (site.head.armed_at >= this_run.started_at) write(site.head);
  }
  for (const format::ProbeSite& site : std::span(log.refused).first(log.refused_count)) write(site);
}

}  // namespace

PTMON_PER_RUN std::atomic<ProbeLog*> probe_log = nullptr;

void write_probe_status(format::RecordWriter& writer) {
  const ProbeLog* log = probe_log;
  if (log == nullptr) return;
  format::ProbeStatus status = log->status;
  status.last = {read_ticks(), os::now()};
  status.unlogged = log->is_short_of_room ? 1 : 0;
  for (const ProbedThread& thread : log->used_threads()) status.accesses += thread.accesses;
  writer.write(status);
  write_sites(writer, *log);
}

void write_probe_records(format::RecordWriter& writer, uint32_t failing_thread) {
  const ProbeLog* log = probe_log;
  if (log == nullptr) return;
  write_probe_status(writer);
  format::Limit threads{.kind = format::LimitKind::kProbeTrails};
  size_t written = 0;
  for (const ProbedThread& thread : log->used_threads()) {
    ++threads.wanted;
    if (written >= kMostRecords && thread.number != failing_thread) continue;
    ++threads.kept;
    written += write_trails(writer, thread, thread.number == failing_thread);
  }
  if (threads.kept < threads.wanted) writer.write(threads);
  // The keys say which entries are in use, so that the pages of the others stay untouched.
  for (size_t i = 0; i < log->contexts.size(); ++i) {
    const ProbeLog::Context& context = log->contexts[i];
    if (const size_t size = log->context_keys[i] != 0 ? context.stack_size.load() : 0; size > 0)
      writer.write(context.head, std::as_bytes(std::span(context.stack)).first(size));
  }
  for (uint32_t id = 0; id < log->pairs.size(); ++id) {
    format::ProbePair pair = log->pairs[id].head;
    pair.id = id;
    if (pair.count > 0) writer.write(pair);
  }
}

}  // namespace ptmon::collector
