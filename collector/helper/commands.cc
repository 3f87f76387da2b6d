#include "collector/helper/commands.h"

#include <algorithm>

#include "collector/dump/dump_writer.h"
#include "collector/dump/status_records.h"
#include "collector/state/announce.h"
#include "collector/state/process.h"
#include "common/os/dump_folder.h"

namespace ptmon::collector {
namespace {

std::string reply_with_note(format::NoteKind kind, std::string_view text) {
  std::string reply;
  format::RecordWriter writer(format::kReplyMagic, reply);
  write_note(writer, kind, text);
  writer.finish();
  return reply;
}

std::string write_failure(const os::Path& path, int error) {
  return std::string("cannot write a dump to ")
      .append(path.view())
      .append(": ")
      .append(os::error_text(error));
}

void report_cycle() {
  os::Path path;
  const int error = write_dump({.ending = {.failing_thread = process.cycle[0],
                                           .verdict = format::Verdict::kFailed,
                                           .cause = format::Cause::kLockCycle},
                                .own_position = {},
                                .stop = Stop::kRunningThreads},
                               &path);
  os::Message line;
  line << "ptmon: deadlock in process " << process.pid << "; ";
  if (error == 0) {
    line << "see `pt-localize " << path.view() << "`\n";
  } else {
    line << write_failure(path, error) << "\n";
  }
  announce_from_helper(line.view());
}

}  // namespace

bool Commands::note_new_cycle() {
  const std::vector<uint32_t> cycle = cycles_.poll();
  if (cycle.empty()) return false;
  process.cycle_length = 0;
  std::copy(cycle.begin(), cycle.end(), process.cycle.begin());
  process.cycle_length = static_cast<uint32_t>(cycle.size());
  return true;
}

uint64_t Commands::tick() {
  threads.for_each([](ThreadSlot& thread) {
    if (!thread.ring.is_calm()) thread.ring.stamp_next();
  });
  const uint64_t interval = engine_.tick();
  if (note_new_cycle()) {
    report_cycle();
    engine_.excuse_time();
  }
  return interval;
}

std::string Commands::refuse(std::string_view reason) {
  return reply_with_note(format::NoteKind::kError, reason);
}

std::string Commands::dump(format::Verdict verdict) {
  const bool failed = verdict == format::Verdict::kFailed;
  if (failed && !note_new_cycle() && cycles_.has_fresh_waiters()) {
    // The hang may be a deadlock that no tick has confirmed yet.
    os::sleep_for(LockCycles::kLeastWait);
    note_new_cycle();
  }
  os::Path path;
  const int error = write_dump({.ending = {.verdict = verdict, .cause = format::Cause::kRequest},
                                .own_position = {},
                                .stop = failed ? Stop::kRunningThreads : Stop::kNobody,
                                .sample = Engine::sample_position},
                               &path);
  if (error == 0) return reply_with_note(format::NoteKind::kDumpPath, path.view());
  return refuse(write_failure(path, error)
                    .append(". Free some space there, or restart the process with a PTMON_DIR that "
                            "it can write"));
}

std::string Commands::status() {
  std::string reply;
  format::RecordWriter writer(format::kReplyMagic, reply);
  write_process_records(writer, {});
  os::Path folder = process.options.folder;
  if (folder.empty()) os::append_default_folder(folder);
  write_note(writer, format::NoteKind::kFolder, folder.view());
  write_watch_records(writer, false);
  writer.finish();
  return reply;
}

std::string Commands::answer(const format::Request& request) {
  if (request.magic != format::kReplyMagic) return refuse("that is not a ptmon request");
  engine_.open_sources();
  std::string reply;
  switch (request.command) {
    case format::Command::kStatus: reply = status(); break;
    case format::Command::kDump: reply = dump(format::Verdict::kLive); break;
    case format::Command::kDumpFailed: reply = dump(format::Verdict::kFailed); break;
    default:
      reply = refuse("its libptmon.so is too old for this command. Restart it with a newer one");
  }
  engine_.excuse_time();
  return reply;
}

}  // namespace ptmon::collector
