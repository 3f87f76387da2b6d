#include <fmt/format.h>
#include <fmt/ranges.h>

#include <map>
#include <sstream>

#include "cli/commands.h"
#include "cli/control_client.h"
#include "cli/metrics.h"
#include "cli/output.h"
#include "common/error.h"
#include "report/terminal.h"
#include "report/words.h"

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

// The first line is a summary, and the others name each variable and each site that was left out.
std::vector<std::string> probes_in_words(const decoder::PlanProbes& probes) {
  std::map<std::string, size_t> armed;
  for (const auto& [id, site] : probes.sites) {
    if (site.head.is_armed()) ++armed[site.variable];
  }
  if (!probes.status || (armed.empty() && probes.refused.empty() && probes.status->accesses == 0))
    return {};
  const format::ProbeStatus& status = *probes.status;
  std::vector<std::string> lines{fmt::format(
      "{} for about {:.1f} ms ({:.2f}% of the CPU time under a plan; its budget is {:g}%)",
      status.accesses == 1 ? "1 access" : fmt::format("{} accesses", status.accesses),
      static_cast<double>(status.cost) / 1e6,
      100.0 * static_cast<double>(status.cost) /
          static_cast<double>(std::max<uint64_t>(status.host_cpu, 1)),
      status.budget_ppm / 1e4)};
  const bool is_sampled = status.coverage != 0 && status.coverage < format::kFullCoverage;
  for (const auto& [variable, count] : armed) {
    lines.push_back(fmt::format(
        "{}: {} armed{}", variable, counted(count, "site"),
        is_sampled ? fmt::format(", for 1 in {} objects", format::kFullCoverage / status.coverage)
                   : ""));
  }
  for (const auto& [site, variable] : probes.refused) {
    lines.push_back(fmt::format("{}: the site {}is left out, since {}", variable,
                                site.address != 0 ? fmt::format("at {:#x} ", site.address) : "",
                                report::reason_for(site.refusal)));
  }
  return lines;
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
  const std::vector<std::string> probes = probes_in_words(status.probes);
  for (const std::string& line : probes) row(&line == probes.data() ? "probes" : "", line);
  row("", status.note(format::NoteKind::kProbes));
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
