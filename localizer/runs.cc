#include "localizer/runs.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <set>
#include <utility>

#include "common/error.h"
#include "localizer/access_pairs/pairs.h"

namespace ptmon::localizer {
namespace {

namespace fs = std::filesystem;
using format::Verdict;

struct Entry {
  fs::path path;
  format::Process process;
  bool was_outlived;  // the process went on from this failure
};

void list_folder(const fs::path& folder, std::vector<fs::path>& files,
                 std::vector<std::string>& warnings) {
  std::error_code error;
  for (fs::directory_iterator next(folder, error); !error && next != fs::directory_iterator();
       next.increment(error)) {
    const std::string name = next->path().filename();
    // Hidden files include dumps that are still being written.
    if (name.starts_with('.') || name == format::kPlanFileName || name == format::kRecipeFileName)
      continue;
    std::error_code ignored;
    if (next->is_directory(ignored) && !next->is_symlink(ignored)) {
      list_folder(next->path(), files, warnings);
    } else if (!next->is_directory(ignored)) {
      files.push_back(next->path());
    }
  }
  if (error) {
    warnings.push_back(
        fmt::format("{}: cannot list it: {}. Dumps are private to the user who ran the program",
                    folder.string(), error.message()));
  }
}

std::vector<fs::path> list_files(const std::vector<fs::path>& paths,
                                 std::vector<std::string>& warnings) {
  std::vector<fs::path> files;
  for (const fs::path& path : paths) {
    std::error_code error;
    const fs::file_status status = fs::status(path, error);
    if (error) {
      throw Error(fmt::format("{}: {}. Give a dump, or the folder that PTMON_DIR named",
                              path.string(), error.message()));
    }
    if (fs::is_directory(status)) {
      list_folder(path, files, warnings);
    } else {
      files.push_back(path);
    }
  }
  std::sort(files.begin(), files.end());
  return files;
}

std::shared_ptr<const Timeline> only_accesses(Timeline run) {
  std::erase_if(run.events, [&](const Event& event) { return !is_access(run, event); });
  run.events.shrink_to_fit();
  run.threads.clear();
  run.trace.reset();
  return std::make_shared<const Timeline>(std::move(run));
}

// A live dump of a process that was already hung holds the bug's own order.
bool has_writes_after(const Timeline& failed, uint64_t time) {
  return std::any_of(failed.events.begin(), failed.events.end(), [&](const Event& event) {
    return event.op == Op::kWrite && event.time.begin > time;
  });
}

void add_process(std::vector<Entry> dumps, decoder::Decoder& decoder, Runs& runs) {
  std::sort(dumps.begin(), dumps.end(), [](const Entry& a, const Entry& b) {
    return a.process.dumped_at > b.process.dumped_at;
  });
  // Each failure that the process outlived counts. Of the others, later dumps repeat earlier ones.
  const Timeline* failed = nullptr;
  auto failure = dumps.end();
  bool has_lasting_failure = false;
  for (auto entry = dumps.begin(); entry != dumps.end(); ++entry) {
    if (entry->process.verdict != Verdict::kFailed ||
        (!entry->was_outlived && std::exchange(has_lasting_failure, true))) {
      continue;
    }
    failure = entry;
    failed = &runs.failed.emplace_back(decoder.decode(decoder::read_dump(entry->path)));
  }
  if (failed == nullptr) ++runs.passed;
  // The latest dump that is healthy stands for the rest.
  const auto healthy = std::find_if(
      failed != nullptr ? failure : dumps.begin(), dumps.end(), [&](const Entry& entry) {
        return entry.process.verdict != Verdict::kFailed &&
               (failed == nullptr || has_writes_after(*failed, entry.process.dumped_at));
      });
  if (healthy != dumps.end())
    runs.passing.push_back(only_accesses(decoder.decode(decoder::read_dump(healthy->path))));
}

// Without the failure that they were made for, they are runs like any others.
void adopt_lone_companions(Runs& runs) {
  std::set<uint64_t> failures;
  for (const Timeline& run : runs.failed) failures.insert(run.process.run_id);
  for (Timeline& run : std::exchange(runs.companions, {})) {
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

}  // namespace

Runs load_runs(const std::vector<fs::path>& paths, decoder::Decoder& decoder,
               HuntDumps hunt_dumps) {
  Runs runs;
  bool has_dumps = false;
  std::map<uint64_t, std::vector<Entry>> processes;
  for (const fs::path& file : list_files(paths, runs.warnings)) {
    try {
      const decoder::Dump dump = decoder::read_dump(file);
      has_dumps = true;
      if (dump.hunt && hunt_dumps == HuntDumps::kNone) continue;
      if (dump.hunt && dump.hunt->companion_of != 0) {
        runs.companions.push_back(decoder.decode(dump));
        continue;
      }
      if (dump.hunt && hunt_dumps == HuntDumps::kFailed &&
          dump.process.verdict != Verdict::kFailed) {
        ++runs.passed;
        continue;
      }
      const bool was_outlived =
          dump.recovery && (dump.recovery->is_dumped_later != 0 ||
                            dump.recovery->outcome == format::Outcome::kRecovered);
      processes[dump.process.run_id].push_back({file, dump.process, was_outlived});
    } catch (const Error& error) {
      runs.warnings.emplace_back(error.what());
    }
  }
  if (!has_dumps && !runs.warnings.empty())
    throw Error(fmt::format("{}", fmt::join(runs.warnings, "\n")));
  if (!has_dumps) {
    throw Error(fmt::format(
        "no dumps in {0}. A program leaves one when it ends, if it has started a thread. "
        "Try `ptmon run --dir {0} -- PROGRAM`",
        paths.at(0).string()));
  }

  for (auto& [id, dumps] : processes) {
    try {
      add_process(std::move(dumps), decoder, runs);
    } catch (const Error& error) {
      runs.warnings.emplace_back(error.what());
    }
  }
  adopt_lone_companions(runs);
  std::sort(runs.failed.begin(), runs.failed.end(), [](const Timeline& a, const Timeline& b) {
    return a.process.wall_clock < b.process.wall_clock;
  });
  for (std::string& warning : decoder.take_warnings()) runs.warnings.push_back(std::move(warning));
  return runs;
}

}  // namespace ptmon::localizer
