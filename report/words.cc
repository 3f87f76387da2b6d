#include "report/words.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>

namespace ptmon::report {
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

}  // namespace

std::string_view name_of(Op op) {
  constexpr std::array<std::string_view, static_cast<size_t>(Op::kJoin) + 1> kNames{
      "read",    "write", "free",   "allocate", "lock", "read-lock", "unlock",
      "destroy", "wait",  "wake",   "signal",   "take", "post",      "arrive",
      "leave",   "once",  "create", "start",    "end",  "join"};
  return kNames[static_cast<size_t>(op)];
}

std::string_view name_of(Provenance provenance) {
  constexpr std::array<std::string_view, 6> kNames{"watchpoint", "probe",  "fault",
                                                   "call",       "sample", "trace"};
  return kNames[static_cast<size_t>(provenance)];
}

std::string_view name_of(GapCause cause) {
  constexpr std::array<std::string_view, static_cast<size_t>(GapCause::kUntraced) + 1> kNames{
      "overwritten", "lost", "overflow", "no-code", "corrupt", "not-kept", "untraced"};
  return kNames[static_cast<size_t>(cause)];
}

std::string_view name_of(BugKind kind) {
  constexpr std::array<std::string_view, 5> kNames{"order-violation", "atomicity-violation",
                                                   "multi-variable-atomicity-violation", "deadlock",
                                                   "memory-error"};
  return kNames.at(static_cast<size_t>(kind) - 1);
}

std::string_view reason_for(format::SiteRefusal refusal) {
  using enum format::SiteRefusal;
  switch (refusal) {
    case kModuleAbsent: return "its module is not loaded";
    case kOtherBytes: return "the code there is not what the plan expects";
    case kUnreadable: return "its function has no unwind entry, or holds a breakpoint or data";
    case kUnsupported: return "its instruction cannot be moved or probed, or its page is writable";
    case kNoRoomForJump: return "there is no room for a jump near it";
    case kNoMemory: return "there is no memory for its stub";
    case kForbidden: return "the process may not map code";
    default: return "of something that this version of ptmon does not know";
  }
}

std::string_view name_of(Method method) {
  constexpr std::array<std::string_view, 11> kNames{
      "first-failure", "access-pairs", "lifetime",   "lock-cycle", "recovery",  "hunt",
      "suppression",   "patterns",     "invariants", "falcon",     "provenance"};
  return kNames[static_cast<size_t>(method)];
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

std::vector<std::string_view> methods_of(const Finding& finding) {
  std::vector<std::string_view> names(finding.methods.size());
  std::ranges::transform(finding.methods, names.begin(), [](Method each) { return name_of(each); });
  return names;
}

std::string thread_in_words(ThreadId thread) {
  return thread != kUnknownThread ? fmt::format("thread {}", thread) : "another thread";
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
  return fmt::format("the {} at {}", name_of(op), catalog.position(site));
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

std::vector<std::string> variables_of(const Catalog& catalog, std::span<const Access> accesses) {
  std::vector<std::string> names;
  for (const Access& access : accesses) {
    if (access.part == format::Part::kSource || access.part == format::Part::kSpread) continue;
    const std::string& name = catalog.location_name(access.location);
    if (!name.empty() && std::find(names.begin(), names.end(), name) == names.end())
      names.push_back(name);
  }
  return names;
}

}  // namespace ptmon::report
