#include "localizer/evidence/finding.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>

namespace ptmon::localizer {
namespace {

std::string_view verb(const Access& access) {
  switch (access.original_op) {
    case Op::kWrite: return access.executed ? "wrote" : "had written";
    case Op::kFree: return access.executed ? "freed" : "had freed";
    case Op::kSignal: return access.executed ? "signalled" : "had signalled";
    case Op::kWait:
    case Op::kWake: return "waited on";
    case Op::kLock:
    case Op::kReadLock: return access.executed ? "locked" : "had locked";
    case Op::kUnlock: return access.executed ? "unlocked" : "had unlocked";
    case Op::kDestroy: return access.executed ? "destroyed" : "had destroyed";
    case Op::kTake: return access.executed ? "took" : "had taken";
    case Op::kPost: return access.executed ? "posted" : "had posted";
    default: return access.executed ? "read" : "had read";
  }
}

double share(size_t part, size_t whole) {
  return whole == 0 ? 0 : static_cast<double>(part) / static_cast<double>(whole);
}

}  // namespace

double Support::relative() const {
  return share(failing, of_failing) / (share(failing, of_failing) + share(passing, of_passing));
}

double Support::lead() const { return share(failing, of_failing) - share(passing, of_passing); }

Op reported_op(Op op) {
  switch (op) {
    case Op::kRead:
    case Op::kWait:
    case Op::kWake: return Op::kRead;
    case Op::kWrite:
    case Op::kAllocate:
    case Op::kSignal: return Op::kWrite;
    case Op::kFree: return Op::kFree;
    default: return Op::kLock;
  }
}

std::string_view name_of(Kind kind) {
  constexpr std::array<std::string_view, 5> kNames{"order-violation", "atomicity-violation",
                                                   "multi-variable-atomicity-violation", "deadlock",
                                                   "memory-error"};
  return kNames[static_cast<size_t>(kind)];
}

std::string_view name_of(Shortfall shortfall) {
  constexpr std::array<std::string_view, 5> kNames{"no-explanation", "synchronized",
                                                   "no-sign-of-running", "perhaps-other-object",
                                                   "impossible-order"};
  return kNames[static_cast<size_t>(shortfall)];
}

std::string_view name_of(Evidence evidence) {
  constexpr std::array<std::string_view, 3> kNames{"inferred", "observed", "confirmed"};
  return kNames[static_cast<size_t>(evidence)];
}

std::string_view name_of(format::Outcome outcome) {
  switch (outcome) {
    case format::Outcome::kRecovered: return "recovered";
    case format::Outcome::kGaveUp: return "gave-up";
    case format::Outcome::kUnfinished: return "unfinished";
    default: return "refused";
  }
}

std::string_view name_of(format::RootCause cause) {
  using format::RootCause;
  switch (cause) {
    case RootCause::kHeapOverflow: return "heap-overflow";
    case RootCause::kStackOverflow: return "stack-overflow";
    case RootCause::kOverrun: return "overrun";
    case RootCause::kUninitialized:
    case RootCause::kPerhapsUninitialized: return "uninitialized-read";
    case RootCause::kUseAfterFree: return "use-after-free";
    case RootCause::kWriteAfterFree: return "write-after-free";
    case RootCause::kDoubleFree: return "double-free";
    case RootCause::kReadOutOfBounds: return "read-out-of-bounds";
    default: return "bad-value";
  }
}

std::string_view name_of(format::Part part) {
  constexpr std::array<std::string_view, 8> kNames{"",       "source", "earlier", "root",
                                                   "spread", "use",    "crash",   "rival"};
  return static_cast<size_t>(part) < kNames.size() ? kNames[static_cast<size_t>(part)] : "";
}

Access access_of(const AnalyzedRun& run, const Event& event) {
  Access access{.op = reported_op(event.op),
                .thread = event.thread,
                .site = event.site,
                .time = event.time.end,
                .original_op = event.op,
                .interval = event.time};
  if (event.object < run.objects.size()) {
    access.location = run.objects[event.object].location;
    if (run.objects[event.object].address != 0) access.address = run.objects[event.object].address;
  }
  if (event.detail < run.details.size()) {
    const EventDetail& detail = run.details[event.detail];
    access.stack = detail.stack;
    access.value = detail.value;
    const auto& locks = run.inference.locks_by_detail;
    if (!locks.empty() && !locks[event.detail].empty()) access.locks = locks[event.detail];
  }
  return access;
}

Access access_of(const InferredAccess& access, LocationId location) {
  return {.op = reported_op(access.op),
          .thread = access.thread,
          .site = access.site,
          .location = location,
          .time = access.time.end,
          .executed = access.certainty != Certainty::kNotYet,
          .original_op = access.op,
          .is_certain = access.certainty != Certainty::kMayHaveRun,
          .stack = access.stack,
          .value = access.value,
          .locks = access.knows_locks || !access.locks.empty() ? std::optional(access.locks)
                                                               : std::nullopt,
          .basis = Basis::kDeduced,
          .interval = access.time,
          .is_routine = access.times >= kRoutine,
          .is_update = access.is_update,
          .is_atomic = access.is_atomic};
}

std::string thread_in_words(ThreadId thread) {
  return thread != kUnknownThread ? fmt::format("thread {}", thread) : "another thread";
}

Access access_of(const Proof::Step& step) {
  return {.op = reported_op(step.op),
          .thread = step.thread,
          .site = step.site,
          .location = step.location,
          .time = step.time,
          .executed = step.time != format::kForever,
          .original_op = step.op,
          .part = step.part,
          .stack = step.stack,
          .value = step.value};
}

std::string describe(const Catalog& catalog, const Access& access, bool pronoun) {
  const std::string& name = catalog.location_name(access.location);
  const std::string_view fallback = name.empty() ? "a block" : std::string_view(name);
  const std::string position = catalog.position(access.site);
  return fmt::format(
      "{} {} {} at {}", thread_in_words(access.thread), verb(access), pronoun ? "it" : fallback,
      access.called_from.empty() ? position
                                 : fmt::format("{} (through {})", access.called_from, position));
}

std::string mention(const Catalog& catalog, Op op, SiteId site) {
  return fmt::format("the {} at {}", ptmon::name_of(op), catalog.position(site));
}

std::string as_sentence(std::string text) {
  if (!text.empty()) text[0] = static_cast<char>(std::toupper(text[0]));
  return text + ".";
}

std::string counted(size_t count, std::string_view noun) {
  return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

std::vector<std::string> names_of_locks(const std::vector<HeldLock>& locks) {
  std::vector<std::string> names;
  names.reserve(locks.size());
  for (const HeldLock& lock : locks) {
    names.push_back(!lock.name.empty()  ? lock.name
                    : lock.address != 0 ? fmt::format("<lock at {:#x}>", lock.address)
                                        : "<a lock>");
  }
  return names;
}

std::vector<std::string> variables_of(const Catalog& catalog, const Finding& finding) {
  std::vector<std::string> names;
  for (const Access& access : finding.accesses) {
    if (access.part == format::Part::kSource || access.part == format::Part::kSpread) continue;
    const std::string& name = catalog.location_name(access.location);
    if (!name.empty() && std::find(names.begin(), names.end(), name) == names.end())
      names.push_back(name);
  }
  return names;
}

}  // namespace ptmon::localizer
