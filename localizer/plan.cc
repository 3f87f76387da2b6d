#include "localizer/plan.h"

#include <algorithm>
#include <map>
#include <set>

#include "localizer/evidence/pairs.h"

namespace ptmon::localizer {
namespace {

using format::Target;
using format::TargetKind;
using Role = PlannedTarget::Role;

// A candidate's score is twice its read's distance from the failure, plus these. The candidates
// with the lowest scores get the debug registers.
constexpr int kRaced = -100;
constexpr int kSuspected = -12;
constexpr int kSecondWord = 1;
constexpr int kSecondChoice = 3;
constexpr int kOnlySetUp = 9;
constexpr int kWithoutWriters = 8;
constexpr int kNamedAnotherObject = 20;
constexpr int kCleared = 60;

// Targets that are of use only together: a probe on a read, and probes on the writes to it.
struct Candidate {
  int score;
  LocationId location;
  std::vector<PlannedTarget> targets;
};

// What failures under earlier plans have shown.
struct PastResults {
  std::set<LocationId> raced;
  std::set<LocationId> suspected;
  std::set<LocationId> cleared;
  std::set<LocationId> named_another_object;

  [[nodiscard]] int adjustment(LocationId location) const {
    if (raced.contains(location)) return kRaced;
    if (cleared.contains(location)) return kCleared;
    return suspected.contains(location) ? kSuspected : 0;
  }
};

// The slice's reads, and those of the inferred findings, each with its suspected writers first.
std::vector<FailureRead> reads_to_plan(const Inference& inference,
                                       const std::vector<Finding>& findings) {
  std::vector<FailureRead> reads = inference.reads;
  for (const SliceVariable& variable : inference.variables) {
    std::vector<SiteId> writers;
    std::vector<InferredAccess> writes = variable.writes;
    writes.insert(writes.end(), variable.in_code.begin(), variable.in_code.end());
    for (const InferredAccess& write : writes) {
      const auto is_named = [&](const Access& access) {
        return access.op == Op::kWrite && access.location == variable.location &&
               access.site == write.site;
      };
      const bool is_suspected = std::ranges::any_of(findings, [&](const Finding& finding) {
        return finding.evidence == Evidence::kInferred &&
               std::ranges::any_of(finding.accesses, is_named);
      });
      if (is_suspected &&
          std::find(writers.begin(), writers.end(), write.instruction) == writers.end())
        writers.push_back(write.instruction);
    }
    if (writers.empty()) continue;
    const auto is_same = [&](const FailureRead& read) {
      return read.location == variable.location;
    };
    if (std::ranges::none_of(reads, is_same)) {
      const InferredAccess& read = variable.reads[0].access;
      reads.push_back({.site = read.site,
                       .instruction = read.instruction,
                       .thread = read.thread,
                       .address = variable.address,
                       .size = variable.target.length,
                       .distance = variable.reads[0].distance,
                       .location = variable.location,
                       .target = variable.target,
                       .one_of_many = variable.one_of_many,
                       .writers = {}});
    }
    for (FailureRead& read : reads) {
      if (!is_same(read)) continue;
      std::erase_if(read.writers, [&](SiteId known) {
        return std::find(writers.begin(), writers.end(), known) != writers.end();
      });
      read.writers.insert(read.writers.begin(), writers.begin(), writers.end());
      read.only_set_up = false;
    }
  }
  return reads;
}

// Where a failure has no finding, its suspects are what the next one should settle.
const std::vector<Finding>& findings_or_suspects(const Analysis& analysis, size_t failure) {
  const std::vector<Finding>& findings = analysis.by_failure[failure];
  return findings.empty() ? analysis.suspects_by_failure[failure] : findings;
}

void learn(const AnalyzedRun& failed, const std::vector<Finding>& findings, bool has_witnesses,
           PastResults& past) {
  for (const Finding& finding : findings) {
    if (!finding.is_in_slice()) continue;
    // Where another method agrees, as the rings do on a stale read, it is more than a guess.
    const bool is_guess =
        !finding.shortfalls.empty() || finding.methods == std::vector{Method::kFirstFailure};
    for (const Access& access : finding.accesses)
      (is_guess ? past.suspected : past.raced).insert(access.location);
  }
  const Coverage coverage(failed);
  const std::vector<LocationId> whole = coverage.whole_locations();
  for (const FailureRead& read : reads_to_plan(failed.inference, findings)) {
    bool location_watched = false;
    bool object_watched = false;
    for (const Watch& watch : failed.watches) {
      if (!watch.planned || watch.object == kNoObject) continue;
      const Object& object = failed.objects[watch.object];
      location_watched |= object.location == read.location;
      object_watched |= read.address && object.overlaps(*read.address, read.size);
    }
    if (location_watched && !object_watched) past.named_another_object.insert(read.location);
    if (object_watched && has_witnesses &&
        std::binary_search(whole.begin(), whole.end(), read.location)) {
      past.cleared.insert(read.location);
    }
  }
}

format::Target probe_on(const Site& site) {
  return {.module = site.build_id, .offset = site.offset, .kind = TargetKind::kOperand};
}

int score_of(const FailureRead& read, const PastResults& past) {
  // The rings have the free, so for a stale read the free is writer enough.
  return 2 * static_cast<int>(read.distance) + past.adjustment(read.location) +
         (read.only_set_up && read.target.outlives_free == 0 ? kOnlySetUp : 0);
}

void add_candidates(const Catalog& catalog, const FailureRead& read, const PastResults& past,
                    std::vector<Candidate>& candidates) {
  // The rings already show a block that was freed and unmapped.
  if (read.faulted) return;
  // A local that lies far from the failure and has no known writer, such as `now` in a loop around
  // `clock_gettime(clock, &now)`, is often hot. Its traps can change the timing and hide the bug.
  constexpr unsigned kFar = 4;
  if (read.target.kind == TargetKind::kStack && read.writers.empty() && read.distance >= kFar)
    return;
  const bool is_stale = read.target.outlives_free != 0;
  const int score = score_of(read, past);
  const bool is_named = read.target.kind != TargetKind::kNone;
  const bool was_missed = past.named_another_object.contains(read.location);
  if (is_named) {
    PlannedTarget planned{read.target, Role::kVariable, read.location, read.site};
    candidates.push_back(
        {score + (was_missed ? kNamedAnotherObject : 0), read.location, {planned}});
    if (read.size > planned.target.length) {
      const bool is_global = read.target.kind == TargetKind::kGlobal;
      planned.target.offset += is_global ? 8 : 0;
      planned.target.displacement += is_global ? 0 : 8;
      planned.role = Role::kSecondWord;
      candidates.push_back({score + kSecondWord, read.location, {planned}});
    }
  }
  if (!read.is_load || (is_named && !read.one_of_many && !was_missed)) return;

  Candidate candidate{
      score + (is_stale
                   ? 0
                   : (is_named ? kSecondChoice : 0) + (read.writers.empty() ? kWithoutWriters : 0)),
      read.location,
      {{probe_on(catalog.site(read.instruction)), Role::kReader, read.location, read.site}}};
  for (const SiteId writer : read.writers)
    candidate.targets.push_back(
        {probe_on(catalog.site(writer)), Role::kWriter, read.location, writer});
  candidates.push_back(std::move(candidate));
}

bool is_same_target(Target a, const Target& b) {
  a.length = b.length;
  a.outlives_free = b.outlives_free;
  return a == b;
}

void choose(std::vector<Candidate> candidates, ProgramPlan& plan) {
  std::ranges::stable_sort(
      candidates, [](const Candidate& a, const Candidate& b) { return a.score < b.score; });
  std::set<LocationId> taken;
  std::set<LocationId> left_out;
  for (Candidate& candidate : candidates) {
    const size_t wanted = candidate.targets.size();
    std::erase_if(candidate.targets, [&](const PlannedTarget& planned) {
      return std::ranges::any_of(plan.targets, [&](const PlannedTarget& known) {
        return is_same_target(known.target, planned.target);
      });
    });
    // A third writer is worth less than another variable that is nearly as close.
    const bool has_rival = std::any_of(
        &candidate + 1, candidates.data() + candidates.size(), [&](const Candidate& other) {
          return other.targets.size() == 1 && other.location != candidate.location &&
                 other.score <= candidate.score + kSecondChoice;
        });
    const size_t room =
        format::kWatchSlots - plan.targets.size() - (plan.targets.empty() && has_rival ? 1 : 0);
    if (wanted - candidate.targets.size() + room < std::min<size_t>(wanted, 2)) {
      left_out.insert(candidate.location);
      continue;
    }
    taken.insert(candidate.location);
    candidate.targets.resize(std::min(candidate.targets.size(), room));
    plan.targets.insert(plan.targets.end(), candidate.targets.begin(), candidate.targets.end());
  }
  plan.waiting = static_cast<size_t>(
      std::ranges::count_if(left_out, [&](LocationId id) { return !taken.contains(id); }));
}

// The probes cover every element, so `slots[3].owner` becomes `slots[].owner`.
std::string without_indexes(std::string name) {
  for (size_t open = 0; (open = name.find('[', open)) != name.npos;) {
    ++open;
    name.erase(open, name.find_first_not_of("0123456789", open) - open);
  }
  return name;
}

// The variables of all failures' slices, each with its score. One field of many objects is one.
class WantedVariables {
 public:
  void add(const Catalog& catalog, const Inference& inference, const FailureRead& read,
           const PastResults& past) {
    // The owner of a stack variable reaches it by no type, so only a watchpoint sees all of it.
    if (read.target.kind == TargetKind::kStack && read.field == 0) return;
    const auto [entry, is_new] =
        all_.try_emplace({read.field, read.field == 0 ? read.instruction : kNoSite});
    auto& [score, variable] = entry->second;
    // Whatever a finding or a suspect names comes first. Memory without a type comes later, since
    // only a few of the instructions that reach it are known, and code without source lines last.
    const bool is_named =
        past.raced.contains(read.location) || past.suspected.contains(read.location);
    const int own = score_of(read, past) + (is_named ? kRaced : 0) +
                    (catalog.site(read.site).file.empty() ? kCleared
                     : read.field == 0                    ? kWithoutWriters
                                                          : 0);
    if (is_new || own < score) {
      score = own;
      // Blocks from one wrapper of malloc share a location, and so a name, whatever their types.
      variable.name = read.target.kind == TargetKind::kGlobal
                          ? without_indexes(catalog.location_name(read.location))
                          : "";
      variable.field = read.field;
      variable.offset_in_block = read.offset_in_block;
    }
    variable.may_be_freed |=
        read.target.kind == TargetKind::kHeap || read.target.kind == TargetKind::kNone;
    variable.reads.push_back(read.instruction);
    std::ranges::copy(read.writers, std::back_inserter(variable.writes));
    for (const SliceVariable& sliced : inference.variables) {
      for (const InferredAccess& write : sliced.writes) {
        if (sliced.location != read.location) break;
        if (write.op == Op::kFree) variable.frees.push_back(write.instruction);
        if (write.op == Op::kWrite && write.match <= AliasMatch::kAddressNow)
          variable.writes.push_back(write.instruction);
      }
    }
  }

  [[nodiscard]] std::vector<WantedVariable> best() const {
    constexpr size_t kMost = 32;
    std::vector<const std::pair<int, WantedVariable>*> ranked;
    for (const auto& [key, entry] : all_) ranked.push_back(&entry);
    std::ranges::stable_sort(ranked, {}, [](const auto* entry) { return entry->first; });
    std::vector<WantedVariable> variables;
    for (size_t i = 0; i < std::min(ranked.size(), kMost); ++i)
      variables.push_back(ranked[i]->second);
    return variables;
  }

 private:
  std::map<std::pair<uint64_t, SiteId>, std::pair<int, WantedVariable>> all_;
};

}  // namespace

std::vector<ProgramPlan> make_plan(const Catalog& catalog, const Runs& runs,
                                   const Analysis& analysis) {
  std::map<format::BuildId, const AnalyzedRun*> latest;
  std::map<format::BuildId, std::vector<size_t>> failures_by_build;
  for (size_t index = runs.failed.size(); index-- > 0;) {
    const AnalyzedRun& run = runs.failed[index];
    if (!run.failure || run.is_hunted || run.is_outline) continue;
    failures_by_build[run.build_id].push_back(index);
    latest.try_emplace(run.build_id, &run);
  }
  std::vector<ProgramPlan> plans;
  for (const auto& [build, run] : latest) {
    const std::vector<size_t>& newest_first = failures_by_build[build];
    PastResults past;
    for (const size_t index : newest_first) {
      learn(runs.failed[index], findings_or_suspects(analysis, index),
            count_passing_under_plan(runs, build) > 0, past);
    }
    std::vector<Candidate> candidates;
    WantedVariables wanted;
    for (const size_t index : newest_first) {
      const Inference& inference = runs.failed[index].inference;
      for (const FailureRead& read :
           reads_to_plan(inference, findings_or_suspects(analysis, index))) {
        add_candidates(catalog, read, past, candidates);
        wanted.add(catalog, inference, read, past);
      }
    }
    ProgramPlan& plan = plans.emplace_back(ProgramPlan{build, run->program, run, {}});
    choose(std::move(candidates), plan);
    plan.wanted = wanted.best();
  }
  return plans;
}

}  // namespace ptmon::localizer
