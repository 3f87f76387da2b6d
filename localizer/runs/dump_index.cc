#include "localizer/runs/dump_index.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <set>

#include "common/error.h"
#include "common/format/dump_files.h"
#include "common/parallel.h"

namespace ptmon::localizer {
namespace {

namespace fs = std::filesystem;

void list_folder(const fs::path& folder, std::vector<fs::path>& files,
                 std::vector<std::string>& warnings) {
  std::error_code error;
  for (fs::directory_iterator next(folder, error); !error && next != fs::directory_iterator();
       next.increment(error)) {
    const std::string name = next->path().filename();
    // Hidden files include dumps that are still being written.
    if (name.starts_with('.') || name == format::kPlanFileName || name == format::kReplayFileName ||
        format::is_reserved_file(next->path())) {
      continue;
    }
    std::error_code ignored;
    if (next->is_directory(ignored) && !next->is_symlink(ignored)) {
      list_folder(next->path(), files, warnings);
    } else if (next->is_other(ignored)) {
      // Opening a pipe would wait for ever.
      warnings.push_back(
          fmt::format("{}: not a plain file, so it is skipped", next->path().string()));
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

IndexedDump entry_for(const decoder::Dump& dump) {
  return {.path = dump.path,
          .bytes = dump.expanded_bytes,
          .process = dump.process,
          .build_id = dump.executable_id(),
          .was_outlived = dump.recovery && (dump.recovery->is_dumped_later != 0 ||
                                            dump.recovery->outcome == format::Outcome::kRecovered ||
                                            dump.recovery->outcome == format::Outcome::kUnfinished),
          .had_plan = dump.cost.planned_locations > 0,
          .has_accesses = !dump.hits.empty() || !dump.traces.empty(),
          .is_hunted = dump.hunt.has_value(),
          .is_companion = dump.hunt && dump.hunt->companion_of != 0};
}

// `gzip --keep` leaves the same dump twice, and a failure that was outlived would count twice. Such
// a copy has the dump's name with one more suffix.
void drop_packed_copies(std::vector<IndexedDump>& dumps) {
  std::set<std::tuple<fs::path, uint64_t, uint64_t>> seen;
  std::erase_if(dumps, [&](const IndexedDump& dump) {
    const bool is_packed = dump.path.stem().extension() == format::kDumpSuffix;
    const fs::path name = is_packed ? fs::path(dump.path).replace_extension() : dump.path;
    const bool is_new = seen.emplace(name, dump.process.run_id, dump.process.dumped_at).second;
    return is_packed && !is_new;
  });
}

}  // namespace

std::vector<IndexedDump> index_dumps(const std::vector<fs::path>& paths,
                                     decoder::BinaryFinder& finder, const Progress& progress,
                                     std::vector<std::string>& warnings) {
  const std::vector<fs::path> files = list_files(paths, warnings);
  std::vector<IndexedDump> dumps(files.size());
  std::vector<std::string> errors(files.size());
  Stage stage(progress, "reading dumps", files.size());
  for_each_index(files.size(), [&](size_t index) {
    try {
      const decoder::Dump dump = decoder::read_dump(files[index]);
      finder.remember_paths(dump);
      dumps[index] = entry_for(dump);
    } catch (const Error& error) {
      errors[index] = error.what();
    }
    stage.count_one();
  });
  std::erase(errors, "");
  warnings.insert(warnings.end(), errors.begin(), errors.end());
  std::erase_if(dumps, [](const IndexedDump& dump) { return dump.path.empty(); });
  drop_packed_copies(dumps);
  if (!dumps.empty()) return dumps;
  if (!warnings.empty()) throw Error(fmt::format("{}", fmt::join(warnings, "\n")));
  throw Error(
      fmt::format("no dumps in {0}. A program leaves one when it ends, if it has started a thread. "
                  "Try `ptmon run --dir {0} -- PROGRAM`",
                  paths.at(0).string()));
}

}  // namespace ptmon::localizer
