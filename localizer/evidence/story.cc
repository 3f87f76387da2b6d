#include "localizer/evidence/story.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <map>
#include <span>

namespace ptmon::localizer {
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

std::string interruption_in_words(const Catalog& catalog, const Finding& finding) {
  const Accesses all = finding.accesses;
  const bool has_several = variables_of(catalog, finding).size() > 1;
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

}  // namespace

std::string noun(const Catalog& catalog, const Access& access, bool with_variable) {
  const std::string& name = catalog.location_name(access.location);
  const bool is_wait = access.original_op == Op::kWait || access.original_op == Op::kWake;
  return fmt::format("{}{} at {}", name_of(access.original_op),
                     with_variable && !name.empty() ? (is_wait ? " on " : " of ") + name : "",
                     catalog.position(access.site));
}

std::string failing_order_in_words(const Catalog& catalog, const Finding& finding) {
  if (finding.kind == Kind::kDeadlock) return deadlock_in_words(catalog, finding.accesses);
  return is_interruption(finding.accesses) ? interruption_in_words(catalog, finding)
                                           : one_after_another(catalog, finding.accesses);
}

std::string support_in_words(const Support& support) {
  return fmt::format("This order is in {} of {} and in {} of {}.", support.failing,
                     counted(support.of_failing, "failing run"), support.passing,
                     counted(support.of_passing, "passing run"));
}

}  // namespace ptmon::localizer
