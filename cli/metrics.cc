#include "cli/metrics.h"

#include <fmt/format.h>
#include <sys/stat.h>

#include <nlohmann/json.hpp>
#include <set>

#include "common/error.h"
#include "common/format/dump_files.h"
#include "report/terminal.h"

namespace ptmon::cli {
namespace {

namespace fs = std::filesystem;

// Without control characters, a JSON string is a label's value. One byte that is not UTF-8 would
// make a scraper drop the whole file.
std::string label(std::string_view name, std::string_view value) {
  return fmt::format("{}={}", name,
                     nlohmann::json(report::printable(value))
                         .dump(-1, ' ', false, nlohmann::json::error_handler_t::replace));
}

// The format wants all samples of a metric together.
class Exposition {
 public:
  template <typename Number>
  void add(std::string_view name, std::string_view help, const std::string& labels, Number value) {
    auto family = std::ranges::find(families_, name, &Family::name);
    if (family == families_.end()) {
      family = families_.insert(
          family, {name, fmt::format("# HELP ptmon_{0} {1}\n# TYPE ptmon_{0} {2}\n", name, help,
                                     name.ends_with("_total") ? "counter" : "gauge")});
    }
    family->text += fmt::format("ptmon_{}{{{}}} {}\n", name, labels, value);
  }

  [[nodiscard]] std::string text() const {
    std::string whole;
    for (const Family& family : families_) whole += family.text;
    return whole;
  }

 private:
  struct Family {
    std::string_view name;
    std::string text;
  };

  std::vector<Family> families_;
};

void add_process(const decoder::Dump& status, Exposition& metrics) {
  const format::Cost& cost = status.cost;
  const std::string process =
      label("pid", std::to_string(status.process.pid)) + "," + label("program", status.program);
  const auto with = [&](std::string_view name, std::string_view value) {
    return process + "," + label(name, value);
  };
  metrics.add("host_cpu_seconds_total", "CPU time of the process.", process,
              static_cast<double>(cost.host_cpu) / 1e9);
  metrics.add("monitor_cpu_seconds_total", "The monitor's estimate of its share of that.", process,
              static_cast<double>(cost.monitor_cpu) / 1e9);
  metrics.add("budget_ratio", "The share that the monitor may take.", process,
              cost.budget_ppm / 1e6);
  for (const auto& [source, name] : format::kSourceNames) {
    metrics.add("source_active", "1 if this source of events is in use.", with("source", name),
                (cost.sources & source) != 0 ? 1 : 0);
  }
  using Counts = std::initializer_list<std::pair<std::string_view, uint64_t>>;
  for (const auto& [kind, count] : Counts{{"call", cost.sync_events},
                                          {"hit", cost.hits},
                                          {"timer_sample", cost.samples},
                                          {"pmu_sample", cost.pmu_samples}}) {
    metrics.add("events_total", "Events recorded.", with("kind", kind), count);
  }
  for (const auto& [kind, count] : Counts{{"call", cost.sync_events_overwritten},
                                          {"hit", cost.hits_overwritten},
                                          {"watchpoint", cost.watches_cut_short},
                                          {"thread", cost.untracked_threads}}) {
    // A gauge and no counter, since a thread's overwritten calls are forgotten with its ring.
    metrics.add("drops", "Calls and hits overwritten, watchpoints cut short, threads untracked.",
                with("kind", kind), count);
  }
  for (const auto& [outcome, count] :
       Counts{{"recovered", cost.recovered}, {"not_recovered", cost.unrecovered}}) {
    metrics.add("failures_total", "Failures that the process has outlived.",
                with("outcome", outcome), count);
  }
  const format::ProbeStatus probes = status.probes.status.value_or(format::ProbeStatus());
  metrics.add("probe_accesses_total", "Accesses that a plan's probes have recorded.", process,
              probes.accesses);
  metrics.add("probe_cpu_seconds_total", "An estimate of what those probes have cost.", process,
              static_cast<double>(probes.cost) / 1e9);
  metrics.add("probe_coverage_ratio", "The share of objects that they cover; 0 without probes.",
              process, static_cast<double>(probes.coverage) / format::kFullCoverage);
  metrics.add("retrying_threads", "Threads that are being rolled back.", process, cost.recovering);
  metrics.add("dumps_total", "Dumps written.", process, cost.dumps);
}

void add_folder(const fs::path& folder, Exposition& metrics) {
  struct Tally {
    size_t dumps = 0;
    time_t newest = 0;
  };
  std::map<std::string, Tally> verdicts{
      {"failed", {}}, {"live", {}}, {"passed", {}}, {"recovered", {}}};
  uint64_t bytes = 0;
  std::error_code error;
  for (const fs::directory_entry& entry : fs::directory_iterator(folder, error)) {
    const fs::path& file = entry.path();
    const std::string verdict = format::verdict_in_name(file);
    struct stat status {};
    // A monitored process may have just removed it.
    if (!verdicts.contains(verdict) || stat(file.c_str(), &status) != 0) {
      continue;
    }
    Tally& tally = verdicts[verdict];
    tally = {tally.dumps + 1, std::max(tally.newest, status.st_mtime)};
    bytes += static_cast<uint64_t>(status.st_size);
  }
  if (error) {
    throw Error(fmt::format("cannot list {}: {}. Give the folder that PTMON_DIR names",
                            folder.string(), error.message()));
  }
  const std::string name = label("folder", folder.native());
  for (const auto& [verdict, tally] : verdicts) {
    const std::string labels = name + "," + label("verdict", verdict);
    metrics.add("folder_dumps", "Dumps in the folder.", labels, tally.dumps);
    metrics.add("folder_newest_dump_timestamp_seconds", "When the last was written, or 0.", labels,
                tally.newest);
  }
  metrics.add("folder_bytes", "The size of the folder's dumps.", name, bytes);
}

}  // namespace

std::string metrics_of(const std::vector<decoder::Dump>& statuses,
                       const std::vector<fs::path>& folders) {
  Exposition metrics;
  for (const decoder::Dump& status : statuses) add_process(status, metrics);
  for (const fs::path& folder : std::set(folders.begin(), folders.end()))
    add_folder(folder, metrics);
  return metrics.text();
}

}  // namespace ptmon::cli
