#include <fmt/format.h>
#include <fmt/ranges.h>

#include <sstream>

#include "cli/commands.h"
#include "cli/control_client.h"
#include "cli/metrics.h"
#include "cli/output.h"
#include "common/error.h"
#include "report/terminal.h"

namespace ptmon::cli {
namespace {

using report::counted;

std::string sources_in_words(uint32_t sources) {
  std::vector<std::string_view> names;
  for (const auto& [source, name] : format::kSourceNames) {
    if ((sources & source) != 0) names.push_back(name);
  }
  return names.empty() ? "none" : fmt::format("{}", fmt::join(names, ", "));
}

std::string status_in_words(const decoder::Dump& status) {
  const format::Cost& cost = status.cost;
  std::string text =
      report::printable(fmt::format("Process {}: {}", status.process.pid, status.program)) + "\n";
  const auto row = [&](std::string_view label, const std::string& value) {
    if (!value.empty()) text += fmt::format("  {:<11}{}\n", label, report::printable(value));
  };
  size_t planned = 0;
  size_t rotating = 0;
  for (const format::Watch& watch : status.watches) {
    if (watch.end == format::kForever)
      ++(watch.target.kind != format::TargetKind::kNone ? planned : rotating);
  }
  const auto seconds = [](uint64_t nanoseconds) { return static_cast<double>(nanoseconds) / 1e9; };

  row("sources", sources_in_words(cost.sources));
  row("", status.note(format::NoteKind::kSource));
  row("", status.note(format::NoteKind::kPt));
  row("", status.note(format::NoteKind::kPmu));
  if ((cost.sources & format::kPt) != 0) {
    row("tracing", fmt::format("{} of {}, in {} KB of locked memory", cost.traced_threads,
                               counted(cost.threads, "thread"), cost.trace_bytes / 1024));
  }
  if ((cost.sources & format::kPmu) != 0) row("sampling", counted(cost.pmu_samples, "PMU sample"));
  row("cost",
      fmt::format("about {:.1f} ms of {:.2f} s of CPU time ({:.2f}%; the budget is {:g}%)",
                  seconds(cost.monitor_cpu) * 1000, seconds(cost.host_cpu),
                  100 * seconds(cost.monitor_cpu) / seconds(std::max<uint64_t>(cost.host_cpu, 1)),
                  cost.budget_ppm / 1e4));
  row("recorded",
      fmt::format("{}, {}, {}, on {}", counted(cost.sync_events, "call"),
                  counted(cost.hits, "watchpoint hit"), counted(cost.samples, "timer sample"),
                  counted(cost.threads, "thread")));
  row("drops", fmt::format("{} and {} overwritten, {} cut short, {}",
                           counted(cost.sync_events_overwritten, "call"),
                           counted(cost.hits_overwritten, "hit"),
                           counted(cost.watches_cut_short, "watchpoint"),
                           counted(cost.untracked_threads, "untracked thread")));
  row("watching", fmt::format("{} by plan, {} by rotation", planned, rotating));
  row("", status.note(format::NoteKind::kPlan));
  row("recovery", fmt::format("{}: {} recovered, {} retrying, {} not recovered",
                              cost.recovery_limit_ms != 0
                                  ? fmt::format("on, for up to {} ms", cost.recovery_limit_ms)
                                  : "off",
                              cost.recovered, cost.recovering, cost.unrecovered));
  std::istringstream problems(status.note(format::NoteKind::kRecoverySetting));
  for (std::string line; std::getline(problems, line);) row("", line.substr(line.find(' ') + 1));
  row("dumps", fmt::format("{} in {}", cost.dumps, status.note(format::NoteKind::kFolder)));
  return text;
}

std::vector<decoder::Dump> statuses_of(int pid) {
  std::vector<decoder::Dump> statuses;
  for (const int each : pid != 0 ? std::set{pid} : monitored_processes()) {
    try {
      statuses.push_back(ask(each, format::Command::kStatus));
    } catch (const Error& error) {
      if (pid != 0) throw;
      print_warnings({error.what()});
    }
  }
  return statuses;
}

}  // namespace

void print_dump_path(int pid, bool failed) {
  const decoder::Dump reply =
      ask(pid, failed ? format::Command::kDumpFailed : format::Command::kDump);
  print(reply.note(format::NoteKind::kDumpPath) + "\n");
}

void print_status(int pid, std::string_view form,
                  const std::vector<std::filesystem::path>& folders) {
  if (form == "text" && !folders.empty())
    throw Error("only metrics count a folder's dumps. Add --format prometheus, or leave out --dir");
  const std::vector<decoder::Dump> statuses = statuses_of(pid);
  if (form == "prometheus") return print(metrics_of(statuses, folders));
  if (statuses.empty() && monitored_processes().empty())
    print("No process runs under the monitor. Start one with `ptmon run -- PROGRAM`.\n");
  for (const decoder::Dump& status : statuses) print(status_in_words(status));
}

}  // namespace ptmon::cli
