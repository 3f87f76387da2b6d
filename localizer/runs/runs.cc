#include "localizer/runs/runs.h"

#include <algorithm>
#include <map>
#include <set>
#include <utility>

#include "common/error.h"
#include "localizer/evidence/pairs.h"
#include "localizer/runs/dump_index.h"
#include "localizer/runs/groups.h"
#include "localizer/runs/reader_pool.h"

namespace ptmon::localizer {
namespace {

using Depth = ReaderPool::Depth;
using Decoded = std::map<const IndexedDump*, AnalyzedRun>;

std::shared_ptr<const AnalyzedRun> only_accesses(AnalyzedRun run) {
  std::erase_if(run.events, [&](const Event& event) {
    const bool orders_threads = event.op >= Op::kCreate && !run.probes.pairs.empty();
    return !is_access(run, event) && !orders_threads;
  });
  run.events.shrink_to_fit();
  run.threads.clear();
  run.trace.reset();
  return std::make_shared<const AnalyzedRun>(std::move(run));
}

// A live dump of a process that was already hung holds the bug's own order. So a dump counts as
// healthy only if the process went on to make accesses, and for a hang those must be writes.
bool has_accesses_after(const AnalyzedRun& failed, uint64_t time) {
  return std::ranges::any_of(failed.events, [&](const Event& event) {
    return (event.op == Op::kWrite || (event.op == Op::kRead && !failed.has_hung())) &&
           event.time.begin > time;
  });
}

// Without the failure that they were made for, they are runs like any others.
void adopt_lone_companions(Runs& runs) {
  std::set<uint64_t> failures;
  for (const AnalyzedRun& run : runs.failed) failures.insert(run.process.run_id);
  for (AnalyzedRun& run : std::exchange(runs.companions, {})) {
    if (failures.contains(run.companion_of)) {
      runs.companions.push_back(std::move(run));
    } else if (run.failure) {
      runs.failed.push_back(std::move(run));
    } else {
      ++runs.passed;
      runs.passing.push_back(only_accesses(std::move(run)));
    }
  }
}

// The dumps of each process, the latest first.
std::vector<Dumps> by_process(const Dumps& dumps) {
  std::map<uint64_t, Dumps> by_id;
  for (const IndexedDump* dump : dumps) by_id[dump->process.run_id].push_back(dump);
  std::vector<Dumps> processes;
  for (auto& [id, own] : by_id) {
    std::ranges::stable_sort(own, std::greater(),
                             [](const IndexedDump* dump) { return dump->process.dumped_at; });
    processes.push_back(std::move(own));
  }
  return processes;
}

// Each failure that the process outlived counts. Of the others, later dumps repeat earlier ones.
Dumps failures_of(const Dumps& process) {
  Dumps failures;
  bool has_lasting_failure = false;
  for (const IndexedDump* dump : process) {
    if (dump->has_failed() && (dump->was_outlived || !std::exchange(has_lasting_failure, true)))
      failures.push_back(dump);
  }
  return failures;
}

// The latest dump that is healthy stands for the rest. Null if there is none.
const IndexedDump* healthy_dump_of(const Dumps& process, const Decoded& failed) {
  const Dumps failures = failures_of(process);
  if (failures.empty()) return process.front();
  const auto first = failed.find(failures.back());
  if (first == failed.end()) return nullptr;
  const auto healthy = std::find_if(
      std::ranges::find(process, failures.back()), process.end(), [&](const IndexedDump* dump) {
        return !dump->has_failed() && has_accesses_after(first->second, dump->process.dumped_at);
      });
  return healthy != process.end() ? *healthy : nullptr;
}

// Removes those of hunts, which are never sampled, and returns them.
Dumps take_hunted(Dumps& dumps) {
  Dumps hunted;
  std::ranges::copy_if(dumps, std::back_inserter(hunted), &IndexedDump::is_hunted);
  std::erase_if(dumps, [](const IndexedDump* dump) { return dump->is_hunted; });
  return hunted;
}

class Loader {
 public:
  Loader(RunReader& reader, const LoadOptions& options, Runs& runs)
      : reader_(reader), pool_(reader), options_(options), runs_(runs) {}

  void load(const std::vector<IndexedDump>& index) {
    const std::vector<Dumps> processes = by_process(set_companions_apart(index));
    Dumps failures;
    for (const Dumps& process : processes) {
      const Dumps own = failures_of(process);
      failures.insert(failures.end(), own.begin(), own.end());
      if (own.empty()) ++runs_.passed;
    }
    Decoded failed = decode_failures(failures);
    Dumps healthy;
    for (const Dumps& process : processes) {
      if (const IndexedDump* dump = healthy_dump_of(process, failed)) healthy.push_back(dump);
    }
    for (auto& [dump, run] : failed) runs_.failed.push_back(std::move(run));
    add_passing(std::move(healthy));
  }

 private:
  Dumps set_companions_apart(const std::vector<IndexedDump>& index) {
    Dumps companions;
    Dumps others;
    for (const IndexedDump& dump : index) {
      if (dump.is_hunted && options_.hunt_dumps == HuntDumps::kNone) continue;
      if (dump.is_companion) {
        companions.push_back(&dump);
      } else if (dump.is_hunted && options_.hunt_dumps == HuntDumps::kFailed &&
                 !dump.has_failed()) {
        ++runs_.passed;
      } else {
        others.push_back(&dump);
      }
    }
    decode_in_turn(companions,
                   [&](auto*, AnalyzedRun run) { runs_.companions.push_back(std::move(run)); });
    return others;
  }

  // A hunt's dumps are large, and take the names of objects from each other.
  template <typename Keep>
  void decode_in_turn(const Dumps& dumps, Keep keep) {
    Stage stage(options_.progress, "decoding hunts", dumps.size());
    for (const IndexedDump* dump : dumps) {
      try {
        keep(dump, reader_.read(decoder::read_dump(dump->path)));
      } catch (const Error& error) {
        runs_.warnings.emplace_back(error.what());
      }
      stage.count_one();
    }
  }

  Decoded decode_at_once(Dumps dumps, Depth depth, std::string_view stage_name) {
    std::ranges::stable_sort(dumps, {}, &IndexedDump::build_id);
    std::vector<std::filesystem::path> files;
    std::ranges::transform(dumps, std::back_inserter(files), &IndexedDump::path);
    Stage stage(options_.progress, stage_name, dumps.size());
    Decoded decoded;
    auto dump = dumps.begin();
    for (std::optional<AnalyzedRun>& run : pool_.decode(files, depth, stage, runs_.warnings)) {
      if (run) decoded.emplace(*dump, std::move(*run));
      ++dump;
    }
    return decoded;
  }

  [[nodiscard]] bool are_too_many(const Dumps& dumps) const {
    return options_.sample != 0 && dumps.size() > options_.sample;
  }

  // Those that are left out of the sample stay outlines.
  Decoded decode_failures(Dumps failures) {
    Decoded failed;
    decode_in_turn(take_hunted(failures), [&](const IndexedDump* dump, AnalyzedRun run) {
      failed.emplace(dump, std::move(run));
    });
    if (are_too_many(failures)) {
      Decoded outlines = decode_at_once(failures, Depth::kOutline, "grouping failures");
      failures = choose_sample(groups_of(outlines), options_.sample);
      for (const IndexedDump* dump : failures) outlines.erase(dump);
      failed.merge(outlines);
    }
    failed.merge(decode_at_once(failures, Depth::kWhole, "decoding failed runs"));
    return failed;
  }

  [[nodiscard]] std::vector<Dumps> groups_of(const Decoded& outlines) const {
    std::map<Signature, Dumps> by_signature;
    for (const auto& [dump, outline] : outlines)
      by_signature[signature_of(reader_.catalog(), outline)].push_back(dump);
    return values_of(std::move(by_signature));
  }

  // Only a build that has failed needs passing runs.
  [[nodiscard]] std::vector<Dumps> by_failed_build(const Dumps& healthy) const {
    std::map<format::BuildId, Dumps> by_build;
    for (const AnalyzedRun& run : runs_.failed) by_build[run.build_id];
    for (const IndexedDump* dump : healthy) {
      if (const auto build = by_build.find(dump->build_id); build != by_build.end())
        build->second.push_back(dump);
    }
    return values_of(std::move(by_build));
  }

  template <typename Key>
  static std::vector<Dumps> values_of(std::map<Key, Dumps> map) {
    std::vector<Dumps> values;
    values.reserve(map.size());
    for (auto& [key, dumps] : map) values.push_back(std::move(dumps));
    return values;
  }

  void add_passing(Dumps healthy) {
    const auto keep = [&](const IndexedDump*, AnalyzedRun run) {
      runs_.passing.push_back(only_accesses(std::move(run)));
    };
    decode_in_turn(take_hunted(healthy), keep);
    const size_t available = healthy.size();
    if (are_too_many(healthy)) healthy = choose_sample(by_failed_build(healthy), options_.sample);
    runs_.passing_left_out = available - healthy.size();
    for (auto& [dump, run] : decode_at_once(healthy, Depth::kWhole, "decoding passing runs"))
      keep(dump, std::move(run));
  }

  RunReader& reader_;
  ReaderPool pool_;
  const LoadOptions& options_;
  Runs& runs_;
};

}  // namespace

size_t Runs::examined_failures() const {
  return static_cast<size_t>(std::ranges::count(failed, false, &AnalyzedRun::is_outline));
}

Runs load_runs(const std::vector<std::filesystem::path>& paths, RunReader& reader,
               const LoadOptions& options) {
  Runs runs;
  Loader(reader, options, runs)
      .load(index_dumps(paths, *reader.finder(), options.progress, runs.warnings));
  adopt_lone_companions(runs);
  std::ranges::stable_sort(runs.failed, {},
                           [](const AnalyzedRun& run) { return run.process.wall_clock; });
  for (std::string& warning : reader.take_warnings()) runs.warnings.push_back(std::move(warning));
  return runs;
}

}  // namespace ptmon::localizer
