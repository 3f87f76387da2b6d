#include "localizer/methods/methods.h"

#include <algorithm>
#include <map>
#include <optional>

#include "localizer/methods/first_failure/symptoms.h"

namespace ptmon::localizer {
namespace {

// Beyond the failing value and the pointer to it, a read may well have come before the free.
constexpr unsigned kFarthestUnrecordedRead = 3;

class LifetimeSearch {
 public:
  LifetimeSearch(const Catalog& catalog, const AnalyzedRun& run, const Failure& failure)
      : catalog_(catalog), run_(run), failure_(failure) {}

  std::vector<Finding> run() {
    find_double_free();
    for (const FailureRead* read : latest_first()) find_stale_read(*read);
    find_stale_lock();
    std::ranges::stable_sort(
        findings_, [](const Finding& a, const Finding& b) { return a.evidence > b.evidence; });
    // One freed object is usually used in several ways on the way to the crash.
    findings_.resize(std::min<size_t>(findings_.size(), 1));
    return std::move(findings_);
  }

 private:
  // An earlier read of a block may still have come before its free.
  [[nodiscard]] std::vector<const FailureRead*> latest_first() const {
    std::map<SiteId, uint64_t> orders;
    for (const SliceVariable& variable : run_.inference.variables) {
      for (const InferredRead& read : variable.reads) {
        uint64_t& order = orders[read.access.instruction];
        if (read.access.thread == failure_.thread) order = std::max(order, read.access.order);
      }
    }
    std::vector<const FailureRead*> reads;
    for (const FailureRead& read : run_.inference.reads) reads.push_back(&read);
    std::ranges::stable_sort(reads, std::greater(), [&](const FailureRead* read) {
      return std::pair(read->faulted, orders[read->instruction]);
    });
    return reads;
  }

  // Under load, a pointer in the dump has long moved on, and every block is freed soon after its
  // last use. So the address must be exact, and the times or the damage must show the order.
  [[nodiscard]] bool has_followed(const FailureRead& read, const Event& free) const {
    const bool is_damaged = first_failure::is_memory_damage(run_);
    return std::ranges::any_of(run_.inference.variables, [&](const auto& variable) {
      return variable.address == read.address &&
             std::ranges::any_of(variable.reads, [&](const InferredRead& made) {
               return made.access.instruction == read.instruction &&
                      made.access.thread == read.thread &&
                      made.access.match == AliasMatch::kAddress &&
                      (is_damaged || free.time.end <= made.access.time.begin);
             });
    });
  }

  // Another thread's free of the block around `address`, if the block stayed free until `use`.
  [[nodiscard]] const Event* free_before(uint64_t address, Interval use,
                                         const Event* except = nullptr) const {
    const Event* last_free = nullptr;
    uint64_t last_allocation = 0;
    for (const Event& event : run_.events) {
      const Object& object = run_.objects[event.object];
      if (object.kind != ObjectKind::kBlock || &event == except || event.time.begin > use.end ||
          (object.address != address && !object.overlaps(address, 1))) {
        continue;
      }
      if (event.op == Op::kAllocate) last_allocation = event.time.end;
      if (event.op == Op::kFree && event.thread != failure_.thread) last_free = &event;
    }
    // Where free itself has refused the block, no lost call can have made it valid.
    const bool is_known_invalid = except != nullptr && failure_.is_inside_free;
    const bool is_certain = last_free != nullptr && last_allocation <= last_free->time.begin &&
                            (is_known_invalid || last_free->time.begin >= run_.calls_whole_since);
    return is_certain ? last_free : nullptr;
  }

  template <typename Predicate>
  [[nodiscard]] const Event* last_of_failing_thread(Predicate wanted) const {
    const auto found = std::find_if(
        run_.events.rbegin(), run_.events.rend(),
        [&](const Event& event) { return event.thread == failure_.thread && wanted(event); });
    return found != run_.events.rend() ? &*found : nullptr;
  }

  void report(const Event& free, Access use, Evidence evidence, Origin origin = Origin()) {
    Access freeing = access_of(run_, free);
    freeing.location = use.location;
    use.distance = 0;
    Finding& finding = findings_.emplace_back(
        propose(Method::kLifetime, run_.dump, {Pattern::kUseAfterFree, {freeing, use}}, origin));
    finding.evidence = evidence;
    // If the first of two frees is inside a library, as in `~string()`, the library has freed only
    // what an object of the program's owned. The fault then lies with that object's owners.
    if (use.op == Op::kFree && catalog_.site(use.site).is_user_code &&
        !catalog_.site(free.site).is_user_code)
      finding.shortfalls = {Shortfall::kNoExplanation};
  }

  void find_double_free() {
    const Event* last = last_of_failing_thread(
        [&](const Event& event) { return run_.objects[event.object].kind != ObjectKind::kMemory; });
    if (last == nullptr || last->op != Op::kFree) return;
    const Event* first = free_before(run_.objects[last->object].address, last->time, last);
    if (first == nullptr) return;
    Access again = access_of(run_, *last);
    // After tail calls, the stack can tell more than a return address.
    if (failure_.is_inside_free) again.site = failure_.site;
    report(*first, again, Evidence::kObserved);
  }

  void find_stale_read(const FailureRead& read) {
    if (!read.address || read.thread != failure_.thread) return;
    const Event* recorded = last_of_failing_thread([&](const Event& event) {
      return (event.op == Op::kRead || event.op == Op::kWrite) &&
             event.instruction == read.instruction &&
             run_.objects[event.object].overlaps(*read.address, read.size);
    });
    if (recorded != nullptr && !read.faulted) {
      const Event* free = free_before(*read.address, recorded->time);
      if (free != nullptr && free->time.precedes(recorded->time)) {
        report(*free, access_of(run_, *recorded), Evidence::kObserved);
      }
      return;
    }
    const uint64_t now = run_.process.dumped_at;
    const Event* free =
        read.distance <= kFarthestUnrecordedRead ? free_before(*read.address, {now, now}) : nullptr;
    if (free == nullptr || run_.process.cause != format::Cause::kSignal) return;
    if (run_.calls_whole_since != 0 && !read.faulted && !has_followed(read, *free)) return;
    report(*free, {Op::kRead, read.thread, read.site, read.location, now},
           read.faulted ? Evidence::kObserved : Evidence::kInferred);
  }

  // A lock in a freed block may crash its user, or never be granted.
  void find_stale_lock() {
    std::optional<Event> use;
    if (const auto wait = run_.blamed_wait()) {
      const uint64_t now = run_.process.dumped_at;
      use = Event{.time = {now, now},
                  .object = wait->object,
                  .site = wait->site,
                  .thread = wait->thread,
                  .op = wait->op};
    }
    const Event* last = last_of_failing_thread([&](const Event& event) {
      const ObjectKind kind = run_.objects[event.object].kind;
      return kind == ObjectKind::kLock || kind == ObjectKind::kCondition;
    });
    if (!use && last != nullptr) use = *last;
    if (!use || use->op == Op::kJoin) return;
    const Event* free = free_before(run_.objects[use->object].address, use->time);
    if (free != nullptr && free->time.precedes(use->time)) {
      report(*free, access_of(run_, *use), Evidence::kObserved);
    }
  }

  const Catalog& catalog_;
  const AnalyzedRun& run_;
  const Failure& failure_;
  std::vector<Finding> findings_;
};

}  // namespace

std::vector<Finding> find_lifetime_errors(const Catalog& catalog, const AnalyzedRun& failed) {
  return failed.failure ? LifetimeSearch(catalog, failed, *failed.failure).run()
                        : std::vector<Finding>{};
}

}  // namespace ptmon::localizer
