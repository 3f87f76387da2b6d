#include "localizer/runs/reader_pool.h"

#include "common/error.h"
#include "common/model/for_each_id.h"
#include "common/parallel.h"

namespace ptmon::localizer {

std::vector<std::optional<AnalyzedRun>> ReaderPool::decode(
    std::span<const std::filesystem::path> files, Depth depth, Stage& stage,
    std::vector<std::string>& warnings) {
  // Each keeps its own analysis of the binaries, which for a large one is hundreds of megabytes.
  constexpr size_t kMostWorkers = 8;
  const size_t workers = workers_for(files.size(), kMostWorkers);
  while (workers_.size() < workers) workers_.emplace_back(owner_.finder());

  std::vector<std::optional<AnalyzedRun>> timelines(files.size());
  std::vector<Catalog> catalogs(files.size());
  std::vector<std::string> errors(files.size());
  run_workers(workers, [&](size_t worker) {
    RunReader& reader = workers_[worker];
    reader.set_time_limit(owner_.time_limit());
    format::BuildId build;
    // A fixed share, because the debug information that a worker has met can improve a name.
    for (size_t index = worker; index < files.size(); index += workers) {
      try {
        const decoder::Dump dump = decoder::read_dump(files[index]);
        if (std::exchange(build, dump.executable_id()) != dump.executable_id())
          reader.forget_builds_but_those_of(dump);
        timelines[index] =
            depth == Depth::kOutline ? AnalyzedRun{reader.outline(dump)} : reader.read(dump);
      } catch (const Error& error) {
        errors[index] = error.what();
      }
      catalogs[index] = reader.take_catalog();
      stage.count_one();
    }
  });
  for (size_t index = 0; index < files.size(); ++index) {
    if (std::optional<AnalyzedRun>& timeline = timelines[index]) {
      renumber(*timeline, owner_.absorb(catalogs[index]));
    } else {
      warnings.push_back(std::move(errors[index]));
    }
  }
  return timelines;
}

}  // namespace ptmon::localizer
