#include "lab/isolate/isolate.h"

#include <fmt/core.h>

#include "common/os/syscall.h"
#include "lab/confirm/trials.h"
#include "lab/hunt/hunt_state.h"
#include "lab/hunt/replay.h"
#include "lab/hunt/search.h"
#include "lab/isolate/objects.h"
#include "lab/isolate/suppression_loop.h"
#include "lab/record/run_dump.h"

namespace ptmon::lab {
namespace {

using format::RootCause;

// A stepped run may take so many times as long as a traced one, and not have hung.
constexpr uint64_t kSteppingSlowdown = 20;

struct NotIsolated {
  std::string why;
};

class Isolator {
 public:
  Isolator(const HuntOptions& options, Observer& observer) : state_(options, observer) {}

  IsolateResult run() {
    std::string why;
    try {
      return {isolate(), "", trials_.count()};
    } catch (const NotIsolated& refusal) {
      why = refusal.why;
    } catch (const Diverged& diverged) {
      why = fmt::format(
          "a replay diverged: {}. The program depends on more than the order of its threads, such "
          "as the clock, random numbers or another process. Make those the same in every run",
          diverged.how);
    } catch (const OutOfTime&) {
      why = "the time ran out. Give the program less work, or a longer --time";
    }
    return {{}, why, trials_.count()};
  }

 private:
  std::filesystem::path isolate() {
    find_failing_order();
    const Outcome& outcome = failure_->trace.run().outcome;
    if (outcome.ending != Ending::kSignal) {
      if (confirmed() != nullptr) return state_.store(*confirmed_);
      throw NotIsolated{fmt::format(
          "the program {}, and no order of its threads explains that. Only a crash shows corrupt "
          "memory: assert what goes wrong, and isolate again",
          describe(outcome))};
    }
    state_.observer.say(fmt::format("the program {}; stepping back from there", describe(outcome)));
    timing_ = trials_.timing();
    trials_.timing().hang_after =
        std::min(timing_.hang_after, kNoLimit / kSteppingSlowdown) * kSteppingSlowdown;
    SuppressionLoop loop(trials_, failure_->schedule);
    while (loop.advance()) {
      const Round& round = loop.rounds().back();
      if (round.verdict && !round.evident_source && confirmed() != nullptr)
        return store_race(loop, round.verdict->cause);
      if (round.verdict && round.verdict->cause != RootCause::kRace && !round.evident_source &&
          loop.rounds().size() == 1) {
        return store_chain(loop, round.verdict->cause, round.verdict->accesses);
      }
    }
    return conclude(loop);
  }

  // The order may matter earlier than at any definition that suppression has come to.
  std::filesystem::path conclude(SuppressionLoop& loop) {
    const std::optional<Revealed> root = loop.find_root();
    if (confirmed() != nullptr && !(root && overflows_in_passing_order(loop, root->corruption)))
      return store_race(loop, RootCause::kOrder);
    if (root) {
      return store_chain(loop, root->corruption.cause,
                         causal_chain_of(failure_->trace.run(), *root, loop.rounds()[0]));
    }
    const std::filesystem::path dump = write_dump(options_.folder, failure_->trace.run());
    throw NotIsolated{fmt::format(
        "{}. If a system library does the work, name it with --module. `pt-localize timeline {}` "
        "shows the crash",
        loop.rounds().empty() ? "nothing that the program stored in memory feeds the crash"
                              : "the crash remains when the stores that feed it are suppressed",
        dump.string())};
  }

  void find_failing_order() {
    const std::optional<ReplayFile> stored = stored_replay_file();
    if (stored) {
      state_.runner.probes().adopt_numbers(stored->modules);
      state_.runner.probes().add_shared_sites(stored->shared_sites);
    }
    const Run traced = state_.calibrate();
    state_.facts.add_modules(traced.modules);
    state_.try_virtual_time(traced.outcome);
    std::vector<Schedule> orders{{.policy = Policy::kOldestFirst},
                                 {.policy = Policy::kYoungestFirst}};
    if (stored) orders.insert(orders.begin(), stored->schedule);
    for (const bool allows_virtual_time : {trials_.timing().allows_virtual_time, false}) {
      trials_.timing().allows_virtual_time = allows_virtual_time;
      for (const Schedule& schedule : orders) {
        Trace trace = trials_.run_thoroughly(schedule);
        if (!trace.run().outcome.failed()) continue;
        failure_ = {schedule, std::move(trace)};
        return;
      }
      if (!traced.outcome.failed()) break;
    }
    if (traced.threads.size() > 1) hunt_for_failure();
    if (!failure_ && state_.native_outcome.failed()) {
      throw NotIsolated{fmt::format(
          "by itself the program {}, but never under probes. It may need its threads to run at the "
          "same time, or addresses that are random",
          describe(state_.native_outcome))};
    }
    if (!failure_) {
      throw NotIsolated{
          "the program did not fail in any order that was tried. Give it the input that makes it "
          "crash, or a longer --time"};
    }
  }

  void hunt_for_failure() {
    state_.observer.say("the program passes in the plainest orders; hunting for one that fails");
    const uint64_t deadline = os::now() + options_.time / 2;
    trials_.set_deadline(deadline);
    SearchLog ignored;
    confirmed_ = search(state_, {{}, deadline, state_.deadline()}, ignored);
    trials_.set_deadline(state_.deadline());
    is_order_judged_ = true;
    if (confirmed_) failure_ = {confirmed_->schedule, Trace(confirmed_->failing)};
  }

  // The replay file in the folder, if a hunt of the same command has left one.
  [[nodiscard]] std::optional<ReplayFile> stored_replay_file() const {
    if (!std::filesystem::exists(options_.folder / format::kReplayFileName)) return {};
    ReplayFile stored = read_replay_file(options_.folder);
    return stored.subject.command == options_.subject.command ? std::optional(stored)
                                                              : std::nullopt;
  }

  // Null unless some order makes the whole run pass, with nothing suppressed.
  const Confirmed* confirmed() {
    if (!std::exchange(is_order_judged_, true) && failure_->trace.run().threads.size() > 1) {
      trials_.set_probing(Probing::kTrace);
      auto verdict = confirm(trials_, {failure_->schedule, Trace(failure_->trace.run())},
                             [this](SiteKey read) { return state_.facts.of(read); });
      if (auto* found = std::get_if<Confirmed>(&verdict)) confirmed_ = std::move(*found);
    }
    return confirmed_ ? &*confirmed_ : nullptr;
  }

  // An order that only keeps the damage from being noticed is not its cause.
  bool overflows_in_passing_order(SuppressionLoop& loop, const Corruption& root) {
    if (!root.is_overflow()) return false;
    state_.runner.probes().add_shared_sites({root.definition.site});
    const Trace failing = loop.crash_again({});
    const auto reaches = [&](const Trace& trace) {
      std::set<std::pair<uint64_t, uint32_t>> places;
      const Objects objects(trace.run());
      for (uint32_t index = 0; index < trace.size(); ++index) {
        const Event& event = trace[index];
        if (event.site != root.definition.site || !event.writes()) continue;
        const auto object = objects.at(event.address, index);
        places.emplace(event.address - (object ? object->begin : 0), event.size);
      }
      return places;
    };
    const auto in_failing = reaches(failing);
    return std::ranges::any_of(confirmed_->reversals, [&](auto& order) {
      const Trace passing = trials_.run(order);
      if (root.cause == RootCause::kHeapOverflow) return !passing.run().stepped->misuses.empty();
      return std::ranges::includes(reaches(passing), in_failing);
    });
  }

  [[nodiscard]] format::Isolation head_for(const SuppressionLoop& loop, RootCause cause) const {
    return {static_cast<uint32_t>(loop.rounds().size()), static_cast<uint32_t>(trials_.count()),
            cause, loop.is_complete()};
  }

  std::filesystem::path store_race(const SuppressionLoop& loop, RootCause cause) {
    trials_.timing() = timing_;
    const Isolation isolation{head_for(loop, cause), {}};
    return state_.store(*confirmed_, &isolation);
  }

  std::filesystem::path store_chain(SuppressionLoop& loop, RootCause cause,
                                    std::vector<ProvenAccess> chain) {
    std::vector<StepKey> marks;
    marks.reserve(chain.size());
    for (const ProvenAccess& access : chain) marks.push_back(access.step);
    const Trace crashed = loop.crash_again(marks);
    const Run& run = crashed.run();
    const Isolation isolation{head_for(loop, cause), std::move(chain)};
    // A hunt's replay file is kept, since it took a search to find its schedule.
    if (!std::filesystem::exists(options_.folder / format::kReplayFileName)) {
      write_replay_file(options_.folder, {state_.runner.subject(), run.modules,
                                          state_.runner.probes().shared_sites(), timing_,
                                          failure_->schedule, run.outcome});
    }
    return write_dump(options_.folder, run, {.isolation = &isolation});
  }

  HuntState state_;
  const HuntOptions& options_ = state_.options;
  Trials& trials_ = state_.trials;
  Timing timing_;  // without stepping
  std::optional<Failure> failure_;
  bool is_order_judged_ = false;
  std::optional<Confirmed> confirmed_;
};

}  // namespace

IsolateResult isolate(const HuntOptions& options, Observer& observer) {
  return Isolator(options, observer).run();
}

}  // namespace ptmon::lab
