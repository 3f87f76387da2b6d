#include "lab/hunt/workshop.h"

#include "common/os/syscall.h"
#include "lab/hunt/companions.h"
#include "lab/hunt/recipe.h"
#include "lab/record/run_dump.h"

namespace ptmon::lab {

Workshop::Workshop(const HuntOptions& options, Observer& observer)
    : options_(options),
      start_(os::now()),
      runner(options.subject, options.library),
      trials(runner,
             [this, &observer] {
               tally.runs = trials.count();
               tally.elapsed = elapsed();
               observer.count(tally);
             }),
      calibration(runner, trials, observer, options.hang, options.time) {
  trials.set_deadline(deadline());
}

uint64_t Workshop::elapsed() const { return os::now() - start_; }

Run Workshop::first_trace(Probing probing) {
  calibration.run_natively();
  calibration.survey();
  return calibration.trace(probing);
}

std::filesystem::path Workshop::store(const Confirmed& confirmed, const Isolation* isolation) {
  const std::filesystem::path& folder = options_.folder;
  write_recipe(folder, {runner.subject(), confirmed.failing.modules, runner.probes().shared_sites(),
                        trials.pace(), confirmed.schedule, confirmed.failing.outcome});
  for (const Run& passing : confirmed.passing) write_dump(folder, passing);
  const Annex annex{.proof = &confirmed.proof, .isolation = isolation};
  std::filesystem::path dump = write_dump(folder, confirmed.failing, annex);
  const Tally of_search = tally;
  collect_companions(trials, confirmed, options_.companions, options_.seed, [&](const Run& run) {
    write_dump(folder / format::kCompanionFolderName, run, {.companion_of = annex.run_id});
  });
  tally = of_search;
  return dump;
}

}  // namespace ptmon::lab
