#include "lab/hunt/hunt_state.h"

#include "lab/hunt/replay.h"
#include "lab/record/run_dump.h"

namespace ptmon::lab {

HuntState::HuntState(const HuntOptions& its_options, Observer& its_observer)
    : options(its_options),
      observer(its_observer),
      runner(options.subject, options.library),
      trials(runner,
             [this] {
               counts.runs = trials.count();
               counts.elapsed = elapsed();
               observer.count(counts);
             }),
      facts(options.facts) {
  trials.set_deadline(deadline());
}

std::filesystem::path HuntState::store(const Confirmed& confirmed, const Isolation* isolation) {
  const std::filesystem::path& folder = options.folder;
  write_replay_file(folder,
                    {runner.subject(), confirmed.failing.modules, runner.probes().shared_sites(),
                     trials.timing(), confirmed.schedule, confirmed.failing.outcome});
  for (const Run& passing : confirmed.passing) write_dump(folder, passing);
  const DumpExtras extras{.proof = &confirmed.proof, .isolation = isolation};
  std::filesystem::path dump = write_dump(folder, confirmed.failing, extras);
  const HuntCounts of_search = counts;
  write_companions(confirmed, extras.run_id);
  counts = of_search;
  return dump;
}

}  // namespace ptmon::lab
