#include "report/interleaving_text.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <map>

namespace ptmon::report {
namespace {

using Accesses = std::span<const Access>;

// "thread 2 wrote it at list.c:31", without what the clause before it has said already.
std::string clause(const Catalog& catalog, Accesses accesses, size_t index) {
  const Access& access = accesses[index];
  if (index == 0) return describe(catalog, access, false);
  const Access& previous = accesses[index - 1];
  const std::string text = describe(catalog, access, access.location == previous.location);
  const bool has_same_subject = access.thread == previous.thread && access.executed;
  return has_same_subject ? text.substr(fmt::format("thread {} ", access.thread).size()) : text;
}

std::string one_after_another(const Catalog& catalog, Accesses accesses) {
  std::string text;
  for (size_t i = 0; i < accesses.size(); ++i) {
    const Access& access = accesses[i];
    if (i > 0) text += accesses.size() == 2 || !access.executed ? " before " : ", then ";
    text += clause(catalog, accesses, i);
  }
  return text;
}

// One thread's first and last access, with only other threads' between them.
bool is_interruption(Accesses accesses) {
  const ThreadId victim = accesses.front().thread;
  return accesses.size() > 2 && accesses.back().thread == victim &&
         std::none_of(accesses.begin() + 1, accesses.end() - 1, [&](const Access& access) {
           return access.thread == victim || !access.executed;
         });
}

std::string interruption_in_words(const Catalog& catalog, Accesses all) {
  const bool has_several = variables_of(catalog, all).size() > 1;
  std::vector<std::string> intruders;
  for (size_t i = 0; i + 2 < all.size(); ++i)
    intruders.push_back(clause(catalog, all.subspan(1), i));
  return fmt::format("{}, between thread {}'s {} and its {}{}", fmt::join(intruders, " and "),
                     all.front().thread, noun(catalog, all.front(), has_several),
                     noun(catalog, all.back(), has_several),
                     all.back().executed ? "" : ", which never ran");
}

std::string deadlock_in_words(const Catalog& catalog, Accesses accesses) {
  std::map<ThreadId, std::vector<std::string>> deeds;
  for (const Access& access : accesses) {
    const std::string& name = catalog.location_name(access.location);
    const std::string lock = name.empty() ? "a lock" : name;
    const std::string place = catalog.position(access.site);
    const bool is_lock = access.original_op == Op::kLock || access.original_op == Op::kReadLock;
    deeds[access.thread].push_back(
        !access.executed ? fmt::format("waits at {} for {}", place,
                                       access.original_op == Op::kJoin ? "a thread to end" : lock)
        : is_lock        ? fmt::format("took {} at {}", lock, place)
                         : "made the " + noun(catalog, access, true));
  }
  std::vector<std::string> clauses;
  clauses.reserve(deeds.size());
  for (const auto& [thread, own] : deeds)
    clauses.push_back(fmt::format("thread {} {}", thread, fmt::join(own, " and ")));
  return fmt::format("{}", fmt::join(clauses, "; "));
}

std::string cycle_in_words(const Catalog& catalog, Accesses accesses) {
  std::vector<std::string> clauses;
  for (size_t index = 0; index + 1 < accesses.size(); index += 2) {
    const Access& wait = accesses[index];
    const Access& taken = accesses[index + 1];
    const std::string awaited =
        wait.original_op == Op::kJoin
            ? fmt::format("thread {} to end", taken.thread)
            : fmt::format(
                  "{}, which thread {} {}", catalog.location_name(wait.location), taken.thread,
                  taken.site != kNoSite ? "took at " + catalog.position(taken.site) : "holds");
    clauses.push_back(fmt::format("thread {} waits at {} for {}", wait.thread,
                                  catalog.position(wait.site), awaited));
  }
  return fmt::format("{}", fmt::join(clauses, "; "));
}

std::string in_words(const Catalog& catalog, const Interleaving& interleaving) {
  const Accesses all = interleaving.accesses;
  // The variable is named once, and is "it" from then on.
  const auto name = [&](size_t index) { return describe(catalog, all[index]); };
  const auto it = [&](size_t index) { return describe(catalog, all[index], true); };
  const std::string guard = interleaving.guard.empty() ? "the lock" : interleaving.guard;
  switch (interleaving.pattern) {
    case Pattern::kEarlyWrite: return name(0) + ", and only then " + it(1);
    case Pattern::kLateWrite:
    case Pattern::kLostWakeUp:
    case Pattern::kWriteMissed: return name(0) + ", before " + it(1);
    case Pattern::kWriteSeen: return name(1) + ", after " + it(0);
    case Pattern::kStaleValue: return name(0) + ", and went on with that value after " + it(1);
    case Pattern::kUseAfterFree:
      return fmt::format("{}, after {} had freed {} at {}", name(1), thread_in_words(all[0].thread),
                         all[1].op == Op::kFree ? "it" : "its block",
                         catalog.position(all[0].site));
    case Pattern::kUseAfterUnlock:
      return fmt::format("{} under {}, but {} before {}", name(0), guard, it(1), name(2));
    case Pattern::kUnguardedFree:
      return fmt::format("{}, while {} without {}", name(0), it(1), guard);
    case Pattern::kUnguardedRead:
      if (all[0].op != Op::kRead)
        return fmt::format("{} under {}, while {} without that lock", name(0), guard, it(1));
      [[fallthrough]];
    case Pattern::kUnguardedElsewhere:
      return fmt::format("{} without {}, while {}", name(0), guard, it(1));
    case Pattern::kPair: return name(0) + " before " + it(1);
    case Pattern::kUnlockedPair:
      return fmt::format("{}, and then {}, with no common lock", name(0), it(1));
    case Pattern::kFreedMeanwhile:
      return fmt::format("{}, but {} freed that block at {} before {}", name(0),
                         thread_in_words(all[1].thread), catalog.position(all[1].site), name(2));
    case Pattern::kCouple:
      return fmt::format("{} before {}, but {} before {}", name(0), it(1), name(2), it(3));
    case Pattern::kInterruptedPair: return interruption_in_words(catalog, all);
    case Pattern::kRetriedRead:
      return fmt::format("{} and failed, {:.1f} ms before {}", name(0),
                         static_cast<double>(all[1].time - all[0].time) / 1e6, it(1));
    case Pattern::kLockCycle: return cycle_in_words(catalog, all);
    case Pattern::kBlocked: return deadlock_in_words(catalog, all);
    case Pattern::kTornUpdate:
    case Pattern::kSequence:
      return is_interruption(all) ? interruption_in_words(catalog, all)
                                  : one_after_another(catalog, all);
    default: return fmt::format("{}, but {} before {}", name(0), it(1), it(2));
  }
}

}  // namespace

std::string noun(const Catalog& catalog, const Access& access, bool with_variable) {
  const std::string& name = catalog.location_name(access.location);
  const bool is_wait = access.original_op == Op::kWait || access.original_op == Op::kWake;
  return fmt::format("{}{} at {}", name_of(access.original_op),
                     with_variable && !name.empty() ? (is_wait ? " on " : " of ") + name : "",
                     catalog.position(access.site));
}

std::string what_went_wrong(const Catalog& catalog, const Finding& finding) {
  std::vector<std::string> sentences;
  if (const auto& position = finding.statistics.position;
      position && finding.methods[0] == Method::kInvariants) {
    sentences.push_back(fmt::format(
        "An invariant breaks {}{}.",
        position->caller.empty() ? "in " : fmt::format("on the way from {} to ", position->caller),
        position->function));
  }
  const auto& isolation = finding.experiment.isolation;
  for (const Interleaving& each : finding.interleavings) {
    if (each.is_guessed_cause) sentences.emplace_back("The likely cause was not recorded.");
    if (each.pattern == Pattern::kCorruption && isolation) {
      sentences.push_back(corruption_in_words(catalog, each.accesses, isolation->cause));
    } else if (!each.accesses.empty()) {
      sentences.push_back(as_sentence(in_words(catalog, each)));
    }
  }
  return fmt::format("{}", fmt::join(sentences, " "));
}

}  // namespace ptmon::report
