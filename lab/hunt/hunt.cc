#include "lab/hunt/hunt.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "common/error.h"
#include "common/os/syscall.h"
#include "lab/hunt/outcome_text.h"
#include "lab/hunt/workshop.h"
#include "lab/record/leads.h"
#include "lab/record/run_dump.h"

namespace ptmon::lab {
namespace {

// A failure that is in hand when the time is up is worth this much more.
constexpr uint64_t kLeastGrace = 5 * os::kSecond;

// Probing the ends of functions takes reading all of their debug information.
constexpr size_t kMostSitesForInvariants = 100'000;

std::string_view reason_for(Doubt doubt) {
  switch (doubt) {
    case Doubt::kNotRepeatable: return "the same order does not always fail, or not in real time";
    case Doubt::kOwnWaits: return "it had given up waiting for a thread that the hunt held";
    case Doubt::kNoOrderHelps: return "no pause of one thread makes that run pass";
    case Doubt::kUnseenCause: break;
  }
  return "the order matters, but not that of any traced access. If the threads share memory "
         "inside a system library, name it with --module";
}

std::string last_words(const std::string& errors) {
  return errors.empty() ? "" : "\nIts standard error ended with:\n" + errors;
}

class Hunt {
 public:
  Hunt(const HuntOptions& options, Observer& observer)
      : options_(options), observer_(observer), shop_(options, observer) {}

  std::filesystem::path trace_once() try {
    const Run run = shop_.first_trace(Probing::kValues);
    if (!run.outcome.passed()) observer_.warn("the program " + describe(run.outcome));
    return write_dump(options_.folder, run);
  } catch (const OutOfTime&) {
    throw too_little_time();
  }

  HuntResult run() {
    CodeFacts facts(options_.facts);
    Search search(shop_.trials, facts, observer_, shop_.tally, prepare_search(facts));
    if (const std::optional<Confirmed> confirmed = search.run())
      return {shop_.store(*confirmed), shop_.tally};
    report(search.sightings());
    shop_.tally.elapsed = shop_.elapsed();
    return {{}, shop_.tally};
  }

 private:
  static Error too_little_time() {
    return Error(
        "the time ran out before the program had been traced. Give it less work, or the hunt a "
        "longer --time");
  }

  Search::Setup prepare_search(CodeFacts& facts) try {
    const Run traced = shop_.first_trace();
    if (traced.threads.size() < 2) reject_lone_thread(traced);
    facts.add_modules(traced.modules);
    if (const auto unknown = facts.unknown_functions(); !unknown.empty()) {
      throw Error(fmt::format("no probed module has a function {}. Check --failure-functions",
                              fmt::join(unknown, " or ")));
    }
    shop_.calibration.try_haste(traced.outcome);
    const uint64_t deadline = shop_.deadline();
    const uint64_t grace =
        std::max(kLeastGrace, options_.time / 4) + shop_.trials.pace().hang_after;
    const bool is_small = shop_.runner.probes().counts().sites <= kMostSitesForInvariants &&
                          traced.elapsed < options_.time / 50;
    return {options_.seed, follow_leads(traced), deadline, deadline + grace, is_small};
  } catch (const OutOfTime&) {
    throw too_little_time();
  }

  [[noreturn]] static void reject_lone_thread(const Run& traced) {
    if (traced.outcome.failed()) {
      throw Error(
          fmt::format("the program {} before it had started a thread. Check its arguments{}",
                      describe(traced.outcome), last_words(traced.errors)));
    }
    throw Error(
        "the program started no thread, so it has no order to change. Only the first process is "
        "traced: name the threaded program itself, or let its script start it with `exec`");
  }

  LeadSites follow_leads(const Run& traced) {
    const Leads found = read_leads(options_.folder, traced);
    for (const std::string& warning : found.warnings) observer_.warn(warning);
    if (!found.leads.empty())
      observer_.say(fmt::format("findings from production, to try first: {}", found.leads.size()));
    LeadSites sites;
    for (const Lead& lead : found.leads) {
      for (auto first = lead.accesses.begin(); first != lead.accesses.end(); ++first) {
        shop_.runner.probes().add_shared_sites({first->begin(), first->end()});
        for (auto then = first + 1; then != lead.accesses.end(); ++then) {
          for (const SiteKey one : *first) {
            for (const SiteKey other : *then) sites.emplace(one, other);
          }
        }
      }
    }
    return sites;
  }

  void report(const Sightings& sightings) {
    if (!sightings.passing) reject_steady_failure(sightings);
    write_dump(options_.folder, *sightings.passing);
    for (const auto& [doubt, outcome] : sightings.doubts) {
      observer_.warn(fmt::format("in some runs the program {}. That is no finding: {}",
                                 describe(outcome), reason_for(doubt)));
    }
    if (sightings.unfinished && sightings.doubts.empty()) {
      observer_.warn(
          fmt::format("the program {}, but the time ran out before the cause was confirmed. Give "
                      "the hunt a longer --time",
                      describe(*sightings.unfinished)));
    }
    if (sightings.failures == 0 && shop_.calibration.native_outcome().failed()) {
      observer_.warn(fmt::format("run by itself the program {}, but never under the hunt",
                                 describe(shop_.calibration.native_outcome())));
    }
  }

  [[noreturn]] void reject_steady_failure(const Sightings& sightings) const {
    if (!sightings.failing) throw too_little_time();
    const Outcome& outcome = sightings.failing->outcome;
    std::string advice = "That is not a bug of order: mend it first";
    if (outcome.ending == Ending::kStatus)
      advice = fmt::format("If that status is normal, add --ok-status {}", outcome.code);
    if (outcome.ending == Ending::kHang) advice = "If it only needs longer, raise --hang";
    if (outcome.ending == Ending::kWrongOutput) advice = "Check the command after --oracle";
    if (shop_.calibration.native_outcome().passed()) {
      advice =
          "It passes by itself, so it may need its threads to run at the same time, or at full "
          "speed";
    }
    throw Error(fmt::format("the program fails in every order that was tried: it {}. {}{}",
                            describe(outcome), advice, last_words(sightings.failing->errors)));
  }

  const HuntOptions& options_;
  Observer& observer_;
  Workshop shop_;
};

}  // namespace

HuntResult hunt(const HuntOptions& options, Observer& observer) {
  return Hunt(options, observer).run();
}

std::filesystem::path trace_once(const HuntOptions& options, Observer& observer) {
  return Hunt(options, observer).trace_once();
}

}  // namespace ptmon::lab
