
#include <algorithm>

#include "localizer/methods/first_failure/matching.h"
#include "localizer/methods/first_failure/symptoms.h"

namespace ptmon::localizer::first_failure {
namespace {

// Two critical sections that are more recorded calls apart than this are not meant to be one.
constexpr uint32_t kAdjacentSections = 8;

// A constructor sets up an object that no other thread has yet, wherever its memory came from.
bool is_in_constructor(const Catalog& catalog, const InferredAccess& write) {
  const std::string_view function = catalog.site(write.site).function;
  const size_t colons = function.rfind("::");
  if (write.op != Op::kWrite || colons == function.npos) return false;
  const std::string_view owner = function.substr(0, colons);
  const std::string name(function.substr(colons + 2));
  return owner == name || owner.ends_with("::" + name) ||
         (owner.ends_with('>') && owner.find(name + '<') != owner.npos);
}

// A destructor takes no lock, since it would be too late for any other user anyway.
bool is_in_destructor(const Catalog& catalog, const InferredAccess& access) {
  return catalog.site(access.site).function.find("::~") != std::string::npos;
}

class DeviationMatcher {
 public:
  DeviationMatcher(const Catalog& catalog, const AnalyzedRun& run, const AccessOrder& order)
      : catalog_(catalog), run_(run), order_(order) {}

  std::vector<Candidate> run() {
    for (const SliceVariable& variable : run_.inference.variables) {
      variable_ = &variable;
      for (const InferredRead& read : variable.reads) {
        read_ = &read;
        match_changed_value();
        if (!variable.discipline || !variable.discipline->is_established || read.access.is_atomic)
          continue;
        match_unguarded_read();
        match_unguarded_others();
        match_split_section();
        match_use_after_unlock();
      }
    }
    return std::move(found_);
  }

 private:
  [[nodiscard]] const InferredAccess& read() const { return read_->access; }

  void add(Pattern pattern, const InferredAccess& other,
           std::vector<const InferredAccess*> accesses, Origin origin = Origin()) {
    found_.push_back({pattern, variable_, read_, &other, std::move(accesses), origin});
  }

  // A write that came after the read cannot have disturbed it, unless the reader was about to write
  // back, as in `--references`.
  [[nodiscard]] bool is_past(const InferredAccess& write) const {
    return precedes(read(), write) && !is_fatal_count(run_, *variable_, *read_);
  }

  // Whether a thread's past shows a write that can have met the read.
  [[nodiscard]] bool is_concurrent(const InferredAccess& write) const {
    return write.op == Op::kWrite && write.thread != read().thread &&
           write.certainty != Certainty::kNotYet && !write.fills_fresh_block &&
           write.match < AliasMatch::kOtherObject && !is_past(write) &&
           !order_.is_forced(write, read());
  }

  // For an access that only the code shows. If the rings reach back to the start, they would have
  // shown the way to it, so it counts only if they do not.
  [[nodiscard]] bool may_be_concurrent(const InferredAccess& access) const {
    if (access.thread != kUnknownThread) return !order_.is_forced(access, read());
    return run_.calls_whole_since != 0;
  }

  [[nodiscard]] bool is_global() const {
    return variable_->target.kind == format::TargetKind::kGlobal;
  }

  // A variable on a stack, to which no other thread is seen to write.
  [[nodiscard]] bool is_readers_local() const {
    return variable_->target.kind == format::TargetKind::kStack &&
           !variable_->has_writer_other_than(read().thread);
  }

  // A reconstructed path has branches that the thread may not have taken, and stores to objects
  // that it has only just made. So a write on it counts only if it is to the same address, if it
  // certainly ran, or if the search of the code has found it too.
  [[nodiscard]] bool is_credible(const InferredAccess& write) const {
    if (write.is_placed && write.knows_locks && write.locks.empty()) return false;
    return write.match <= AliasMatch::kAddressNow || write.certainty == Certainty::kRan ||
           std::ranges::count(variable_->in_code, write.instruction, &InferredAccess::instruction) >
               0;
  }

  // Another thread frees objects of the type, and the reader has met memory that has gone bad.
  [[nodiscard]] bool is_harmful_free(const InferredAccess& free) const {
    return free.op == Op::kFree && free.thread != read().thread && !free.frees_own_block &&
           free.match != (free.is_placed ? AliasMatch::kOtherObject : AliasMatch::kAddressNow) &&
           !precedes(read(), free) && !read().holds_guard && read_->guards == 0 &&
           (!free.is_reused || read_->pointers == 0) && is_memory_damage(run_) &&
           !is_inside_free(run_);
  }

  // A function that reads `tail` without the lock and then writes it under the lock takes its
  // thread for the only writer, as the producer of a ring buffer does. Only a second writer to the
  // very same object proves it wrong.
  [[nodiscard]] bool is_by_sole_writer(const InferredAccess& write) const {
    return write.op == Op::kWrite && write.match >= AliasMatch::kField &&
           catalog_.site(write.site).function == catalog_.site(read().site).function;
  }

  // Each call on the way to an access is one more that need not have been made.
  [[nodiscard]] ptrdiff_t own_frames(const InferredAccess& access) const {
    return std::ranges::count_if(access.stack,
                                 [&](SiteId site) { return catalog_.site(site).is_user_code; });
  }

  // Of the writes under the guard, this picks the one with the best evidence. Where the object is
  // unknown, one that removes something (`head = NULL`, a free) is likelier to have broken a reader
  // than one that adds.
  [[nodiscard]] const InferredAccess* guarded_write() const {
    const InferredAccess* best = nullptr;
    const auto merit = [&](const InferredAccess& write) {
      const bool removes =
          write.op == Op::kFree ||
          ((write.value == 0 || std::ranges::any_of(write.locks, &HeldLock::frees)) &&
           (write.is_placed || write.run_evidence >= RunEvidence::kSilent));
      return std::tuple(write.is_placed && write.match <= AliasMatch::kAddressNow, removes,
                        read_->decides_free && write.is_placed && !precedes(write, read()),
                        write.is_placed, write.run_evidence, -static_cast<int>(write.match),
                        write.certainty == Certainty::kRan, -own_frames(write), write.time.end);
    };
    const auto consider = [&](const InferredAccess& write) {
      // The table of past frees does not say which locks were held.
      const bool is_past_free = write.op == Op::kFree && !write.is_placed;
      if ((write.holds_guard || is_past_free) && !write.is_atomic && !is_by_sole_writer(write) &&
          !is_in_constructor(catalog_, write) && (best == nullptr || merit(write) > merit(*best)))
        best = &write;
    };
    for (const InferredAccess& write : variable_->writes) {
      if ((is_concurrent(write) || is_harmful_free(write)) && is_credible(write)) consider(write);
    }
    for (const InferredAccess& write : variable_->in_code) {
      if (write.op == Op::kWrite && may_be_concurrent(write)) consider(write);
    }
    return best;
  }

  void match_unguarded_read() {
    // A thread that sleeps on a condition is harmed by its unlocked read only through a lost
    // wake-up, and patterns.cc matches that.
    if (read().holds_guard || is_readers_local() ||
        (run_.has_hung() && unfinished_wait(run_, read().thread) != nullptr))
      return;
    const InferredAccess* write = guarded_write();
    // That the read's value was copied on to the failure is a guess, so both accesses must then be
    // certain.
    const bool is_sure =
        write != nullptr && write->is_placed && read().certainty == Certainty::kRan &&
        std::max(read().match, write->match) <= AliasMatch::kBlock && !run_.has_hung();
    if (write != nullptr &&
        (read_->copies == 0 || is_sure || is_fatal_count(run_, *variable_, *read_)))
      add(Pattern::kUnguardedRead, *write,
          precedes(read(), *write) ? std::vector{&read(), write} : std::vector{write, &read()});
  }

  // The reader has made that write itself, to this very object, and no other thread is seen to.
  [[nodiscard]] bool is_made_by_reader(const InferredAccess& unguarded) const {
    return unguarded.thread == kUnknownThread &&
           std::ranges::any_of(variable_->writes, [&](const InferredAccess& write) {
             return write.thread == read().thread && write.instruction == unguarded.instruction &&
                    write.match == AliasMatch::kAddress &&
                    write.step + kAdjacentSections >= read().step && precedes(write, read());
           });
  }

  // The write that the reader has made under the guard, at about the time of its read.
  [[nodiscard]] const InferredAccess* own_guarded_write() const {
    const auto found = std::ranges::find_if(variable_->writes, [&](const InferredAccess& write) {
      return write.op == Op::kWrite && write.thread == read().thread && write.holds_guard &&
             write.certainty != Certainty::kNotYet &&
             write.step + kAdjacentSections >= read().step && !is_in_constructor(catalog_, write);
    });
    return found != variable_->writes.end() ? &*found : nullptr;
  }

  void match_unguarded_others() {
    // If the reader lacks the lock too, the object may be one that needs none, such as a private
    // copy of a shared list. That is ruled out only if the lock lies inside the object or the field
    // is a global.
    const Discipline& discipline = *variable_->discipline;
    const bool is_rule_for_all = discipline.is_tied && (discipline.guarded > 1 || is_global());
    if (!read().holds_guard && (!is_rule_for_all || is_readers_local())) return;
    for (const InferredAccess& unguarded : variable_->in_code) {
      // An unlocked read does harm too if it is of a container or a smart pointer: `auto copy =
      // shared;` goes on to change a reference count.
      const bool does_harm =
          unguarded.op == Op::kWrite || (variable_->is_container && read().holds_guard);
      if (unguarded.holds_guard || unguarded.is_atomic || !does_harm ||
          is_in_constructor(catalog_, unguarded) || is_in_destructor(catalog_, unguarded))
        continue;
      const InferredAccess* attested = &unguarded;
      for (const InferredAccess& write : variable_->writes) {
        if (write.instruction == unguarded.instruction && !write.holds_guard &&
            is_concurrent(write) &&
            (attested == &unguarded || std::pair(attested->match, write.time.end) >
                                           std::pair(write.match, attested->time.end)))
          attested = &write;
      }
      // The code alone may miss a lock that a caller holds. If a ring shows the same stack with the
      // lock, the ring is right.
      const bool is_refuted =
          std::ranges::any_of(variable_->writes, [&](const InferredAccess& write) {
            return write.holds_guard && write.stack.size() >= unguarded.stack.size() &&
                   std::equal(unguarded.stack.begin(), unguarded.stack.end(), write.stack.begin());
          });
      if (attested == &unguarded &&
          (is_refuted || is_made_by_reader(unguarded) || !may_be_concurrent(unguarded)))
        continue;
      // Two reads are no race. The other thread's read conflicts with the reader's own change.
      const InferredAccess* rival = unguarded.op == Op::kWrite ? &read() : own_guarded_write();
      if (rival == nullptr) continue;
      add(Pattern::kUnguardedElsewhere, *attested, {attested, rival});
      found_.back().in_code = &unguarded;
    }
  }

  // The thread checks the field in one critical section, and fails on it in the next:
  //   lock(); bool any = size > 0; unlock();
  //   lock(); if (any) assert(size > 0); unlock();
  void match_split_section() {
    if (!read().holds_guard || !is_direct(*variable_, *read_) || read_->copies > 0 ||
        is_expected_null(run_))
      return;
    const InferredAccess* write = guarded_write();
    const std::string& name = catalog_.location_name(variable_->location);
    for (const SliceVariable& other : run_.inference.variables) {
      if (write == nullptr ||
          (&other != variable_ && catalog_.location_name(other.location) != name))
        continue;
      for (const InferredRead& check : other.reads) {
        const InferredAccess& first = check.access;
        const HeldLock* lock = common_lock(first, read());
        if (first.thread == read().thread && check.copies == 0 && !first.is_update &&
            lock != nullptr && lock->kept_until != format::kForever && first.step < read().step &&
            read().step - first.step <= kAdjacentSections && first.waits == read().waits &&
            std::ranges::count(read().locks, lock->section, &HeldLock::section) == 0)
          add_split(first, *write);
      }
    }
  }

  void add_split(const InferredAccess& check, const InferredAccess& likeliest) {
    // Of the writes in between, the last has left what the thread then found.
    const InferredAccess* write = &likeliest;
    for (const InferredAccess& later : variable_->writes) {
      if (later.holds_guard && later.match <= AliasMatch::kAddressNow && is_concurrent(later) &&
          may_fall_between(check, later, read()) &&
          (later.thread == write->thread ? later.step > write->step : precedes(*write, later)))
        write = &later;
    }
    if (!may_fall_between(check, *write, read())) {
      const auto in_code = std::ranges::find_if(variable_->in_code, [](const InferredAccess& each) {
        return each.op == Op::kWrite && each.holds_guard &&
               each.run_evidence >= RunEvidence::kSilent;
      });
      if (in_code == variable_->in_code.end()) return;
      write = &*in_code;
    }
    add(Pattern::kSplitSection, *write, {&check, write, &read()});
  }

  // A read that the thread has made through the pointer after its unlock: one of a block that is
  // known to have been freed, or else the first.
  [[nodiscard]] std::pair<const SliceVariable*, const InferredRead*> use_after_unlock() const {
    std::pair<const SliceVariable*, const InferredRead*> first;
    const auto merit = [&](const SliceVariable& used, const InferredRead& use) {
      const InferredAccess* free = free_of(used, use);
      return std::tuple(free != nullptr && free->match <= AliasMatch::kAddressNow, free != nullptr,
                        use.pointers);
    };
    for (const SliceVariable& other : run_.inference.variables) {
      for (const InferredRead& later : other.reads) {
        if (later.copies == 0 && later.guards <= read_->guards &&
            later.pointers < read_->pointers && later.access.thread == read().thread &&
            precedes(read(), later.access) && common_lock(read(), later.access) == nullptr &&
            (first.second == nullptr || merit(other, later) > merit(*first.first, *first.second)))
          first = {&other, &later};
      }
    }
    return first;
  }

  // A free under the guard by another thread: of that very block if one is known. Otherwise it is
  // one of the type that the pointer itself leads to, provided that the pointer has been replaced
  // since, or memory has gone bad.
  [[nodiscard]] const InferredAccess* free_of(const SliceVariable& used,
                                              const InferredRead& later) const {
    const InferredAccess& use = later.access;
    const bool is_pointee = variable_->is_container || read_->pointers <= later.pointers + 1;
    constexpr uint64_t kLargestObject = 4096;
    const bool is_replaced = used.address && variable_->value_at_dump && !variable_->is_container &&
                             *used.address - *variable_->value_at_dump >= kLargestObject;
    const InferredAccess* best = nullptr;
    for (const InferredAccess& free : used.writes) {
      const bool is_of_block = free.match <= AliasMatch::kAddressNow;
      if (free.op == Op::kFree && free.thread != use.thread && !free.frees_own_block &&
          !precedes(free, read()) && !precedes(use, free) &&
          (is_of_block ? is_pointee || read().certainty == Certainty::kRan
                       : is_pointee && (is_replaced || is_memory_damage(run_))) &&
          (best == nullptr ||
           std::pair(free.match, free.locks.empty()) < std::pair(best->match, best->locks.empty())))
        best = &free;
    }
    return best;
  }

  // Another thread changes the pointer and frees something in one critical section, as in `lock();
  // free(config); config = fresh; unlock();`.
  [[nodiscard]] const InferredAccess* freeing_write() const {
    const InferredAccess* best = nullptr;
    for (const InferredAccess& write : variable_->writes) {
      if (write.op == Op::kWrite && write.thread != read().thread && write.holds_guard &&
          write.certainty != Certainty::kNotYet && !precedes(write, read()) &&
          std::ranges::any_of(write.locks, &HeldLock::frees) &&
          (best == nullptr || write.match < best->match))
        best = &write;
    }
    return best;
  }

  // The thread has kept a pointer past its unlock, and has taken no reference to the object:
  //   lock(); item = table[key]; unlock(); use(item->value);
  void match_use_after_unlock() {
    if (!read_->leaves_object_unclaimed || !read().holds_guard) return;
    const auto [used, use] = use_after_unlock();
    if (use == nullptr) return;
    const InferredAccess* other = free_of(*used, *use);
    if (other == nullptr && is_memory_damage(run_)) other = freeing_write();
    if (other == nullptr) return;
    add(Pattern::kUseAfterUnlock, *other, {&read(), other, &use->access});
    found_.back().used = used;
  }

  // In `if (s->user) print(s->user->name);` the second read gave null. So some other thread has
  // stored a null in between, and the code shows which stores can have.
  void match_changed_value() {
    if (!is_null_dereference(run_) || !is_direct(*variable_, *read_) || read_->copies > 0 ||
        read_->choices > 0 || read_->is_tested_for_null || read().value.value_or(0) != 0)
      return;
    for (const InferredRead& check : variable_->reads) {
      const bool has_own_write = std::ranges::any_of(variable_->writes, [&](const auto& write) {
        return write.thread == read().thread && !precedes(write, check.access) &&
               precedes(write, read());
      });
      // Two reads show a change only if they are to one address, or if both certainly ran.
      const bool is_attested =
          (std::max(check.access.certainty, read().certainty) == Certainty::kRan &&
           std::min(check.access.match, read().match) >= AliasMatch::kBlock) ||
          std::max(check.access.match, read().match) <= AliasMatch::kAddressNow;
      if (!is_attested || !check.is_tested_for_null || check.guards == 0 ||
          check.access.thread != read().thread || !precedes(check.access, read()) || has_own_write)
        continue;
      const bool is_one_section = check.access.holds_guard && read().holds_guard &&
                                  std::ranges::any_of(read().locks, [&](const HeldLock& lock) {
                                    return lock.section <= check.access.step;
                                  });
      const auto seen = std::ranges::find_if(variable_->writes, [&](const InferredAccess& write) {
        return write.value == 0 && write.match <= AliasMatch::kAddressNow && is_concurrent(write) &&
               may_fall_between(check.access, write, read());
      });
      if (seen != variable_->writes.end()) {
        add(Pattern::kChangedValue, *seen, {&check.access, &*seen, &read()});
        continue;
      }
      for (const InferredAccess& write : variable_->in_code) {
        if (write.op == Op::kWrite && write.value == 0 &&
            write.run_evidence != RunEvidence::kNone && !is_in_constructor(catalog_, write) &&
            !(is_one_section && write.holds_guard)) {
          add(Pattern::kChangedValue, write, {&check.access, &write, &read()});
          found_.back().in_code = &write;
        }
      }
    }
  }

  const Catalog& catalog_;
  const AnalyzedRun& run_;
  const AccessOrder& order_;
  const SliceVariable* variable_ = nullptr;
  const InferredRead* read_ = nullptr;
  std::vector<Candidate> found_;
};

}  // namespace

std::vector<Candidate> match_deviations(const Catalog& catalog, const AnalyzedRun& run,
                                        const AccessOrder& order) {
  return DeviationMatcher(catalog, run, order).run();
}

}  // namespace ptmon::localizer::first_failure
