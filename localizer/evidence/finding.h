#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/model/analyzed_run.h"

namespace ptmon::localizer {

enum class Kind { kOrderViolation, kAtomicityViolation, kMultiVariable, kDeadlock, kMemoryError };
enum class Evidence { kInferred, kObserved, kConfirmed };  // weakest first

// How a location bears on a failure, closest first.
enum class Relevance : uint8_t { kFeedsClosely, kFeeds, kPlanned, kUnrelated };

// What speaks for an access having run, or having been about to.
enum class Basis : uint8_t {
  kRecorded,
  kDeduced,   // from the thread's recorded calls, from a value, or from the code's lock discipline
  kPossible,  // nothing rules it out, and nothing speaks for it
};

// A rule of evidence that is not met; see rules.h.
enum class Shortfall : uint8_t {
  kNoExplanation,
  kSynchronized,
  kNoSignOfRunning,
  kPerhapsOtherObject,
  kImpossibleOrder,
};

// An access that a thread has made so many times is a routine of the program.
inline constexpr uint32_t kRoutine = 4;

std::string_view name_of(Kind kind);
std::string_view name_of(Shortfall shortfall);
std::string_view name_of(Evidence evidence);
std::string_view name_of(format::Outcome outcome);
std::string_view name_of(format::RootCause cause);
std::string_view name_of(format::Part part);

struct Access {
  Op op = Op::kRead;  // read, write, free or lock
  ThreadId thread = 0;
  SiteId site = kNoSite;
  LocationId location = kNoLocation;
  uint64_t time = 0;  // orders the accesses of a finding
  bool executed = true;
  Op original_op = Op::kRead;  // a condition's signal counts as a write, and its wait as a read
  bool is_certain = true;      // false if the thread may have taken a way around it
  format::Part part = format::Part::kRacing;

  std::vector<SiteId> stack = {};  // innermost first, as far as it is known
  std::string thread_name = {};
  std::optional<uint64_t> value = {};
  std::optional<std::vector<HeldLock>> locks = {};
  std::string called_from = {};  // if its own line is in a helper that others share: that position

  // For the rules of evidence.
  Basis basis = Basis::kRecorded;
  Interval interval = {};  // empty if it is unknown
  std::optional<uint64_t> address = {};
  std::optional<unsigned> distance = {};  // from the failure, if this very run of it has fed that
  bool may_be_elsewhere = false;          // in another object of the same type
  bool is_routine = false;
  bool is_update = false;
  bool is_atomic = false;
};

// In how many runs a pattern is, of those that could have shown it.
struct Support {
  size_t failing = 0;
  size_t of_failing = 0;
  size_t passing = 0;
  size_t of_passing = 0;

  // 1 for a pattern of failing runs alone, and 0.5 for one that is as common in passing runs.
  [[nodiscard]] double relative() const;
  // Its share of the failing runs, less its share of the passing ones.
  [[nodiscard]] double lead() const;
  bool operator==(const Support&) const = default;
};

// A stretch of one thread's accesses that no run interrupts.
struct Macro {
  ThreadId thread = 0;
  size_t accesses = 0;
  std::vector<SiteId> sites;  // one for each of its first lines
};

// Where invariants break: inside a function, or on the way to it from its caller.
struct Position {
  std::string function;
  std::string caller;  // empty for the inside
  double depth = 0;
  double order = 0;
};

struct BrokenInvariant {
  std::string function;
  bool is_at_exit = false;
  std::string text;
  std::string values;   // that broke it
  std::string instead;  // what holds in the failing runs, if anything
};

struct Finding {
  static constexpr size_t kMostAccesses = 6;

  Kind kind = Kind::kOrderViolation;
  Evidence evidence = Evidence::kObserved;
  std::vector<std::string> methods;
  std::vector<Access> accesses;  // in the failing order
  std::string what_went_wrong;
  std::string in_passing_runs;
  std::vector<std::pair<Access, Access>> passing_orders;  // each was seen in a passing run
  std::vector<std::string> reasons;                       // for an inferred one
  bool is_tied = false;  // with another for the first place of its failure
  std::string found_by;  // for a confirmed one: what suggested the order
  std::string dump;
  std::string advice;
  std::vector<Shortfall> shortfalls;  // with any, it is only a suspect
  bool was_retried = false;           // and after a rollback the opposite order passed

  Relevance relevance = Relevance::kFeedsClosely;
  size_t witnesses = 0;  // passing runs that could have shown the same, and did not
  bool witnesses_were_sampled = false;
  size_t failures = 1;
  std::vector<size_t> groups;  // of the failures that showed it

  // From execution suppression.
  std::optional<format::RootCause> cause;  // of a memory error
  std::optional<size_t> rounds;

  // From the statistical methods. The score is that of the method which made the finding.
  std::optional<double> score;
  std::optional<Support> support;
  std::vector<Macro> macros;
  std::optional<Position> position;
  std::vector<BrokenInvariant> invariants;
};

// Read, write, free or lock.
Op reported_op(Op op);

Access access_of(const AnalyzedRun& run, const Event& event);
Access access_of(const Proof::Step& step);
Access access_of(const InferredAccess& access, LocationId location);

// "thread 2", or "another thread" if only the code shows its access.
std::string thread_in_words(ThreadId thread);

// "thread 2 read session::user at login.c:25". With `pronoun`, "it" stands for the variable.
std::string describe(const Catalog& catalog, const Access& access, bool pronoun = false);

// "the read at list.c:11"
std::string mention(const Catalog& catalog, Op op, SiteId site);

// With a capital and a full stop.
std::string as_sentence(std::string text);

std::string counted(size_t count, std::string_view noun);

// A lock that has no name is described, in angle brackets.
std::vector<std::string> names_of_locks(const std::vector<HeldLock>& locks);

// Without repeats, in the order of the accesses.
std::vector<std::string> variables_of(const Catalog& catalog, const Finding& finding);

}  // namespace ptmon::localizer
