#include "report/interleaving_text.h"

#include <fmt/ranges.h>

namespace ptmon::report {
namespace {

using format::Part;
using format::RootCause;

class Narrator {
 public:
  Narrator(const Catalog& catalog, std::span<const Access> steps, RootCause cause)
      : catalog_(catalog), steps_(steps), cause_(cause) {}

  [[nodiscard]] std::string text() const {
    std::string all = root();
    if (const std::string places = at(Part::kSource); !places.empty()) {
      const bool is_astray = cause_ >= RootCause::kHeapOverflow && cause_ <= RootCause::kOverrun;
      all += fmt::format(" {} goes back to {}.", is_astray ? "Its bound or index" : "That value",
                         places);
    }
    if (const std::string places = at(Part::kRival); !places.empty())
      all += fmt::format(
          " The crash also used what {} wrote, and that may be the wrong value instead.", places);
    if (const std::string places = at(Part::kSpread); !places.empty())
      all += fmt::format(" The corruption spread at {}.", places);
    if (const std::string places = at(Part::kFault); !places.empty())
      all += fmt::format(" The program crashed at {}.", places);
    return all;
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
  std::span<const Access> steps_;
  RootCause cause_;
};

}  // namespace

std::string corruption_in_words(const Catalog& catalog, std::span<const Access> steps,
                                format::RootCause cause) {
  return Narrator(catalog, steps, cause).text();
}

}  // namespace ptmon::report
