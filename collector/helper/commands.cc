#include "collector/helper/commands.h"

#include <algorithm>

#include "collector/dump/dump_writer.h"
#include "collector/dump/folder.h"
#include "collector/dump/jail_file.h"
#include "collector/dump/probe_records.h"
#include "collector/dump/status_records.h"
#include "collector/host/process.h"
#include "collector/probes/probe_source.h"
#include "collector/rollback/named_sites.h"
#include "collector/rollback/reports.h"
#include "collector/rollback/workspace.h"
#include "collector/watch/plan.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kPlanInterval = 500 * os::kMillisecond;

std::string reply_with_note(format::NoteKind kind, std::string_view text) {
  std::string reply;
  format::RecordWriter writer(format::kReplyMagic, reply);
  write_note(writer, kind, text);
  writer.finish();
  return reply;
}

// The traces stay stopped for as long as a failure may still need them for its dump.
void resume_traces() {
  if (!this_run.is_active(format::kPt) || has_open_reports()) return;
  bool is_any_undecided = false;
  threads.for_each([&, time = os::now()](const ThreadSlot& thread) {
    is_any_undecided |= thread.is_running() && time < thread.rollback.undecided_until;
  });
  if (!is_any_undecided) trace_log.resume_if_due();
}

}  // namespace

void Commands::look_for_new_plan() {
  next_plan_check_ = os::now() + kPlanInterval;
  const bool had_targets = plan.is_active();
  if (!plan.reload()) return;
  if (had_targets || plan.is_active()) sources_.change_plan();
  ProbeSource::instance().follow_plan();
  sources_.exclude_time();
}

uint64_t Commands::tick() {
  threads.for_each_running([](ThreadSlot& thread) {
    thread.ring.observe();
    if (!thread.ring.has_low_rate()) thread.ring.timestamp_next();
    thread.blocking.log_next_poll();
  });
  find_named_sites();
  if (os::now() >= next_plan_check_) look_for_new_plan();
  ProbeSource::instance().tick(sources_.take_plan_cost());
  uint64_t interval = sources_.tick();
  const bool found_deadlock = deadlocks_.tick(sources_);
  const bool has_reports = write_due_reports();
  resume_traces();
  search_workspace.shrink();
  // A failure is no cost of monitoring.
  if (found_deadlock || std::exchange(had_reports_, has_reports)) sources_.exclude_time();
  if (has_reports || deadlocks_.has_suspects())
    interval = std::min(interval, LockCycles::kLeastWait);
  return interval;
}

std::string Commands::refuse(std::string_view reason) {
  return reply_with_note(format::NoteKind::kError, reason);
}

std::string Commands::dump(format::Verdict verdict) {
  const bool failed = verdict == format::Verdict::kFailed;
  // The hang may be a deadlock that no tick has confirmed yet.
  if (failed) deadlocks_.note_for_dump();
  os::Path path;
  const int error =
      write_dump({.ending = {.verdict = verdict, .cause = format::Cause::kRequest},
                  .own_position = {},
                  .methods = {.timers = sources_.may_use_timers(), .signals = failed}},
                 path);
  if (error == 0) return reply_with_note(format::NoteKind::kDumpPath, path.view());
  const std::string_view advice =
      jail_file.is_reserved()
          ? ". After chroot it has a file only for a failure: use --failed, or create that folder "
            "inside its new root"
          : ". Free some space there, or restart the process with a PTMON_DIR that it can write";
  return refuse(std::string("cannot write a dump to ")
                    .append(path.view())
                    .append(": ")
                    .append(os::error_text(error))
                    .append(advice));
}

std::string Commands::status() {
  std::string reply;
  format::RecordWriter writer(format::kReplyMagic, reply);
  write_process_records(writer, {});
  os::Path folder;
  name_preferred_folder(folder);
  write_note(writer, format::NoteKind::kFolder, folder.view());
  write_watch_records(writer, false);
  write_probe_status(writer);
  writer.finish();
  return reply;
}

std::string Commands::answer(const format::Request& request) {
  if (request.magic != format::kReplyMagic) return refuse("that is not a ptmon request");
  // An operator who has just written a plan sees it in the status.
  if (request.command == format::Command::kStatus) look_for_new_plan();
  sources_.try_every_source();
  std::string reply;
  switch (request.command) {
    case format::Command::kStatus: reply = status(); break;
    case format::Command::kDump: reply = dump(format::Verdict::kLive); break;
    case format::Command::kDumpFailed: reply = dump(format::Verdict::kFailed); break;
    default:
      reply = refuse("its libptmon.so is too old for this command. Restart it with a newer one");
  }
  resume_traces();
  sources_.exclude_time();
  return reply;
}

}  // namespace ptmon::collector
