#include "localizer/methods/isolated.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "localizer/evidence/story.h"
#include "localizer/methods/confirmed.h"

namespace ptmon::localizer {
namespace {

using format::Part;
using format::RootCause;
using Step = Proof::Step;

bool is_race(RootCause cause) { return cause <= RootCause::kAtomicity; }

class Narrator {
 public:
  Narrator(const Catalog& catalog, const std::vector<Access>& steps, RootCause cause)
      : catalog_(catalog), steps_(steps), cause_(cause) {}

  [[nodiscard]] std::string story() const {
    std::string text = root();
    if (const std::string places = at(Part::kSource); !places.empty()) {
      const bool is_astray = cause_ >= RootCause::kHeapOverflow && cause_ <= RootCause::kOverrun;
      text += fmt::format(" {} goes back to {}.", is_astray ? "Its bound or index" : "That value",
                          places);
    }
    if (const std::string places = at(Part::kRival); !places.empty())
      text += fmt::format(
          " The crash also used what {} wrote, and that may be the wrong value instead.", places);
    if (const std::string places = at(Part::kSpread); !places.empty())
      text += fmt::format(" The corruption spread at {}.", places);
    if (const std::string places = at(Part::kFault); !places.empty())
      text += fmt::format(" The program crashed at {}.", places);
    return text;
  }

 private:
  [[nodiscard]] std::string at(Part part) const {
    std::vector<std::string> places;
    for (const Access& step : steps_) {
      if (step.part == part) places.push_back(catalog_.position(step.site));
    }
    return fmt::format("{}", fmt::join(places, " and "));
  }

  [[nodiscard]] std::string victim() const {
    for (const Access& step : steps_) {
      const std::string& name = catalog_.location_name(step.location);
      if ((step.part == Part::kUse || step.part == Part::kRoot) && !name.empty()) return name;
    }
    return "memory";
  }

  [[nodiscard]] std::string root() const {
    const std::string root = at(Part::kRoot);
    const std::string use = at(Part::kUse);
    const std::string since = root.empty() ? "the program began" : "it came into being at " + root;
    switch (cause_) {
      case RootCause::kHeapOverflow:
        return fmt::format("The write at {} ran past the end of a heap block.", root);
      case RootCause::kStackOverflow:
        return fmt::format("The write at {} ran past a local array, over what {} reads.", root,
                           use);
      case RootCause::kOverrun:
        return fmt::format(
            "The write at {} left text in {}, so it seems to have overrun its array.", root,
            victim());
      case RootCause::kUninitialized:
        return fmt::format("{} read {}, which nothing had written since {}.", use, victim(), since);
      case RootCause::kPerhapsUninitialized:
        return fmt::format(
            "{} read {}, which nothing had changed since {}, though a library routine had been "
            "given its address.",
            use, victim(), since);
      case RootCause::kUseAfterFree:
        return fmt::format("{} read a block that had been freed at {}.", use, root);
      case RootCause::kWriteAfterFree:
        return fmt::format("The write at {} went into a block that had been freed.", root);
      case RootCause::kDoubleFree:
        return fmt::format("The block that was freed at {} was freed again at {}.",
                           at(Part::kEarlier), root);
      case RootCause::kReadOutOfBounds:
        return fmt::format("{} read past the end of the block from {}.", use, root);
      default:
        if (use.empty())
          return fmt::format(
              "The value that led to the crash was made at {}. No memory was corrupt.", root);
        return fmt::format(
            "The write at {} left the value in {} that led to the crash. It breaks no rule of "
            "memory, so check the logic there.",
            root, victim());
    }
  }

  const Catalog& catalog_;
  const std::vector<Access>& steps_;
  RootCause cause_;
};

std::vector<Access> accesses_of(const Catalog& catalog, const std::vector<Step>& steps) {
  const auto has = [&](auto is_wanted) {
    return std::any_of(steps.begin(), steps.end(), is_wanted);
  };
  std::vector<Access> accesses;
  for (const Step& step : steps) {
    // Such as the counter of the loop that overflows.
    if (step.part == Part::kSource && has([&](const Step& other) {
          return other.part == Part::kRoot && catalog.is_same_position(other.site, step.site);
        })) {
      continue;
    }
    accesses.push_back(access_of(step));
    // What no use has read is the allocator's own memory, or a register. A crash has a wild
    // address.
    if (step.part == Part::kFault || (step.part == Part::kRoot && !has([](const Step& other) {
                                        return other.part == Part::kUse;
                                      })))
      accesses.back().location = kNoLocation;
  }
  accesses.resize(std::min(accesses.size(), Finding::kMostAccesses));
  return accesses;
}

std::string rounds_in_words(const format::Isolation& record) {
  if (record.cause == RootCause::kAtomicity)
    return "The program passed with the other thread's access before the two, and with it after "
           "them.";
  if (is_race(record.cause)) return "The program passed in one other order of these accesses.";
  return fmt::format(
      "With that suppressed, and all that depends on it, the crash is gone. It took {} of "
      "suppression{}.",
      counted(record.rounds, "round"),
      record.is_complete != 0 ? ", after which no crash remained"
                              : ". Another crash remained, so the corruption may begin earlier");
}

}  // namespace

std::optional<Finding> find_isolated(const Catalog& catalog, const AnalyzedRun& failed) {
  if (!failed.failure || !failed.failure->isolation) return std::nullopt;
  const Isolation& isolation = *failed.failure->isolation;
  const RootCause cause = isolation.record.cause;
  if (std::optional<Finding> confirmed = find_confirmed(catalog, failed)) {
    confirmed->methods.emplace_back(kSuppressionMethod);
    confirmed->rounds = isolation.record.rounds;
    return confirmed;
  }
  Finding finding;
  finding.kind = !is_race(cause)                  ? Kind::kMemoryError
                 : cause == RootCause::kAtomicity ? Kind::kAtomicityViolation
                                                  : Kind::kOrderViolation;
  finding.methods = {std::string(kSuppressionMethod)};
  finding.dump = failed.dump;
  finding.rounds = isolation.record.rounds;
  if (!is_race(cause)) finding.cause = cause;
  finding.accesses = accesses_of(catalog, isolation.steps);
  finding.what_went_wrong = is_race(cause) ? as_sentence(failing_order_in_words(catalog, finding))
                                           : Narrator(catalog, finding.accesses, cause).story();
  finding.in_passing_runs = rounds_in_words(isolation.record);
  return finding;
}

}  // namespace ptmon::localizer
