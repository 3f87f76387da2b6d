#include "decoder/decoder_pool.h"

#include "common/error.h"
#include "common/parallel.h"

namespace ptmon::decoder {

std::vector<std::optional<Timeline>> DecoderPool::decode(
    std::span<const std::filesystem::path> files, Depth depth, Stage& stage,
    std::vector<std::string>& warnings) {
  // Each keeps its own analysis of the binaries, which for a large one is hundreds of megabytes.
  constexpr size_t kMostWorkers = 8;
  const size_t workers = workers_for(files.size(), kMostWorkers);
  while (workers_.size() < workers) workers_.emplace_back(owner_.finder());

  std::vector<std::optional<Timeline>> timelines(files.size());
  std::vector<Catalog> catalogs(files.size());
  std::vector<std::string> errors(files.size());
  run_workers(workers, [&](size_t worker) {
    Decoder& decoder = workers_[worker];
    decoder.set_time_limit(owner_.time_limit());
    format::BuildId build;
    // A fixed share, because the debug information that a worker has met can improve a name.
    for (size_t index = worker; index < files.size(); index += workers) {
      try {
        const Dump dump = read_dump(files[index]);
        if (std::exchange(build, dump.executable_id()) != dump.executable_id())
          decoder.close_binaries_but_those_of(dump);
        timelines[index] = depth == Depth::kOutline ? decoder.outline(dump) : decoder.decode(dump);
      } catch (const Error& error) {
        errors[index] = error.what();
      }
      catalogs[index] = decoder.take_catalog();
      stage.count_one();
    }
  });
  for (size_t index = 0; index < files.size(); ++index) {
    if (std::optional<Timeline>& timeline = timelines[index]) {
      owner_.adopt(*timeline, catalogs[index]);
    } else {
      warnings.push_back(std::move(errors[index]));
    }
  }
  return timelines;
}

}  // namespace ptmon::decoder
