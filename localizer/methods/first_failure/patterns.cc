#include "localizer/methods/first_failure/matching.h"

#include <algorithm>
#include <utility>

namespace ptmon::localizer::first_failure {
namespace {

// Further apart, in recorded calls, two accesses of a thread are not meant to be atomic.
constexpr uint32_t kLongestRegion = 12;
constexpr size_t kMostCandidates = 4000;

bool has_run(const InferredAccess& access) { return access.certainty != Certainty::kNotYet; }

bool is_sure(const InferredAccess& write) {
  return write.certainty == Certainty::kRan && write.match <= AliasMatch::kAddressNow;
}

bool are_close(const InferredAccess& first, const InferredAccess& second) {
  return first.is_placed && second.is_placed &&
         second.step + second.calls_ahead - first.step <= kLongestRegion;
}

bool differ(const std::optional<uint64_t>& a, const std::optional<uint64_t>& b) {
  return a && b && a != b;
}
bool agree(const std::optional<uint64_t>& a, const std::optional<uint64_t>& b) {
  return a && a == b;
}

// A variable that others change atomically, as in `while (exchange(&word, 1))`, is a lock. A thread
// that hangs on it is held up by the lock's owner, and not by a race.
bool is_lock_word(const SliceVariable& variable) {
  return std::ranges::any_of(variable.writes, [](const InferredAccess& write) {
    return write.is_atomic && write.is_update && !write.value;
  });
}

class PatternMatcher {
 public:
  PatternMatcher(const AnalyzedRun& run, const AccessOrder& order)
      : run_(run), order_(order), is_hang_(run.has_hung()) {}

  std::vector<Candidate> run() {
    for (const SliceVariable& variable : run_.inference.variables) {
      variable_ = &variable;
      if (is_hang_ && is_lock_word(variable)) continue;
      for (const InferredRead& read : variable.reads) {
        read_ = &read;
        for (const InferredAccess& write : variable.writes) {
          if (found_.size() < kMostCandidates) match(write);
        }
      }
    }
    return std::move(found_);
  }

 private:
  [[nodiscard]] const InferredAccess& read() const { return read_->access; }

  // A thread that sleeps on a condition hangs because no signal has come since, whatever it read
  // before.
  [[nodiscard]] bool is_asleep() const {
    return is_hang_ && unfinished_wait(run_, read().thread) != nullptr;
  }

  void add(Pattern pattern, const InferredAccess& write,
           std::vector<const InferredAccess*> accesses, Origin origin = Origin()) {
    found_.push_back({pattern, variable_, read_, &write, std::move(accesses), origin});
  }

  template <typename Predicate>
  [[nodiscard]] const InferredAccess* last_write(Predicate wanted) const {
    const InferredAccess* last = nullptr;
    for (const InferredAccess& write : variable_->writes) {
      if (write.op == Op::kWrite && write.match < AliasMatch::kOtherObject && wanted(write) &&
          (last == nullptr || precedes(*last, write)))
        last = &write;
    }
    return last;
  }

  template <typename Predicate>
  [[nodiscard]] const InferredAccess* first_write(Predicate wanted) const {
    const InferredAccess* first = nullptr;
    for (const InferredAccess& write : variable_->writes) {
      if (write.op == Op::kWrite && write.match < AliasMatch::kOtherObject && wanted(write) &&
          (first == nullptr || precedes(write, *first)))
        first = &write;
    }
    return first;
  }

  // The same thread's latest earlier read of the variable, at another line.
  [[nodiscard]] const InferredAccess* read_before(const InferredAccess& access) const {
    const InferredAccess* last = nullptr;
    for (const InferredRead& other : variable_->reads) {
      const InferredAccess& read = other.access;
      if (read.thread == access.thread && read.context != access.context &&
          precedes(read, access) && (last == nullptr || precedes(*last, read)))
        last = &read;
    }
    return last;
  }

  [[nodiscard]] const InferredAccess* own_next_write() const {
    const InferredAccess* own = first_write([&](const InferredAccess& other) {
      return other.thread == read().thread && has_run(other) && precedes(read(), other);
    });
    return own != nullptr && are_close(read(), *own) ? own : nullptr;
  }

  // `state = 2` cannot have run if the dump has `state == 1` and no later write could have stored
  // that.
  [[nodiscard]] bool is_refuted_by_dump(const InferredAccess& write) const {
    return differ(write.value, variable_->value_at_dump) && !is_sure(write) &&
           std::ranges::none_of(variable_->writes, [&](const InferredAccess& other) {
             return &other != &write && has_run(other) && other.match <= AliasMatch::kBlock &&
                    !precedes(other, write) && !differ(other.value, variable_->value_at_dump);
           });
  }

  // Whether the read can have seen the value that this write stored.
  [[nodiscard]] bool may_be_source(const InferredAccess& write) const {
    if (!has_run(write) || precedes(read(), write) || differ(write.value, read().value) ||
        is_refuted_by_dump(write))
      return false;
    return variable_->is_container || last_write([&](const InferredAccess& other) {
                                        return is_sure(other) && !other.is_update &&
                                               precedes(write, other) && precedes(other, read());
                                      }) == nullptr;
  }

  // The writer has announced its write on purpose, through a pointer, a flag or a signal that the
  // reader then saw: `result = 42; done = true;` against `if (done) use(result);`.
  [[nodiscard]] bool is_published(const InferredAccess& write) const {
    if (write.fills_fresh_block || order_.hand_over(write, read()) == HandOver::kBySignal)
      return true;
    for (const SliceVariable& other : run_.inference.variables) {
      for (const InferredRead& notice : other.reads) {
        if (&other == variable_ || notice.access.thread != read().thread ||
            is_direct(other, notice) ||
            !(precedes(notice.access, read()) || notice.access.step == read().step))
          continue;
        const auto announces = [&](const InferredAccess& later) {
          const bool is_together = later.step == write.step && common_lock(later, write) != nullptr;
          return later.op == Op::kWrite && later.thread == write.thread && has_run(later) &&
                 later.match <= AliasMatch::kBlock && (precedes(write, later) || is_together) &&
                 (precedes(later, notice.access) ||
                  (!precedes(notice.access, later) && agree(later.value, notice.access.value)));
        };
        if (std::ranges::any_of(other.writes, announces)) return true;
      }
    }
    return false;
  }

  // After `job = head; head = job->next;` under a lock, the job is the thread's own. The `head` in
  // the dump leads to some other job, so an address that was derived from it is wrong.
  [[nodiscard]] bool has_taken_from_queue() const {
    const auto is_beside = [&](const InferredAccess& access) {
      return access.thread == read().thread && access.step == read().step;
    };
    const std::vector<SliceVariable>& all = run_.inference.variables;
    return read().match == AliasMatch::kAddressNow && !read().locks.empty() &&
           std::ranges::any_of(all, [&](const SliceVariable& other) {
             return &other != variable_ &&
                    std::ranges::any_of(other.reads,
                                        [&](const InferredRead& each) {
                                          return each.pointers > read_->pointers &&
                                                 is_beside(each.access);
                                        }) &&
                    std::ranges::any_of(other.writes, is_beside);
           });
  }

  // The freed block has been allocated again. The read is stale only if the reader got its pointer
  // before the free, since otherwise it may simply have been given the new block.
  [[nodiscard]] bool has_older_pointer(const InferredAccess& free) const {
    for (const SliceVariable& other : run_.inference.variables) {
      for (const InferredRead& pointer : other.reads) {
        const bool is_shared = std::ranges::any_of(other.writes, [&](const InferredAccess& write) {
          return has_run(write) && write.thread != read().thread &&
                 !order_.is_forced(write, pointer.access);
        });
        if (is_shared && pointer.access.thread == read().thread &&
            pointer.pointers > read_->pointers && precedes(free, pointer.access))
          return false;
      }
    }
    return is_direct(*variable_, *read_) && read_->copies == 0 &&
           free.match <= AliasMatch::kAddressNow &&
           order_.hand_over(free, read()) == HandOver::kNone;
  }

  void match(const InferredAccess& write) {
    if (write.op == Op::kWrite && may_be_source(write) && is_direct(*variable_, *read_))
      match_overwriting(write);
    if (write.thread == read().thread || write.blocker == Blocker::kJoin ||
        order_.is_forced(write, read()) || (has_run(write) && order_.is_forced(read(), write)))
      return;
    if (write.op == Op::kFree) {
      if (write.match == AliasMatch::kOtherObject) return;
      if (write.is_reused && !has_older_pointer(write)) return;
      if (!precedes(read(), write) && (write.match < AliasMatch::kField ||
                                       (is_direct(*variable_, *read_) && read_->copies == 0)))
        add(Pattern::kUseAfterFree, write, {&write, &read()});
      return;
    }
    // If the read itself has faulted, its page is unmapped, and no store to the variable can
    // explain that.
    if (run_.process.signal_code > 0 && variable_->address == run_.process.fault_address) return;
    // A thread that reads a counter such as `atomic_fetch_add(&requests, 1)` expects it to move all
    // the time.
    if (has_taken_from_queue() || (write.is_atomic && write.is_update && write.times >= kRoutine))
      return;
    // `lock(); total += n; unlock();` gives the same total in any order of the threads.
    const InferredAccess* own = own_next_write();
    const bool is_atomic_update = read().is_update || (own != nullptr && own->step == read().step &&
                                                       common_lock(read(), write) != nullptr);
    if (is_atomic_update && read_->copies > 0) return;
    takes_element_ = is_atomic_update && read_->pointers > 0;
    if (!is_asleep() && may_be_source(write) && !is_published(write)) match_source(write);
    if (!precedes(write, read()) && !agree(write.value, read().value)) match_later(write);
  }

  void match_source(const InferredAccess& write) {
    const InferredAccess* own = last_write([&](const InferredAccess& other) {
      return other.thread == read().thread && has_run(other) && precedes(other, read());
    });
    if (own != nullptr && is_sure(*own) && !variable_->is_container &&
        agree(own->value, read().value ? read().value : variable_->value_at_dump))
      return;
    const size_t before = found_.size();
    const InferredAccess* check = read_before(read());
    // In `while (!ready) wait(); use(ready);` the change between the two reads is what the thread
    // was waiting for.
    const bool is_as_expected = check != nullptr && check->waits != read().waits &&
                                (!is_direct(*variable_, *read_) || read_->copies > 0);
    if (check != nullptr && !is_as_expected && !agree(check->value, read().value) &&
        !agree(check->value, write.value) && may_fall_between(*check, write, read()))
      add(Pattern::kCheckUndone, write, {check, &write, &read()});
    // A loop that sets a field under a lock does not count on finding that value when it takes the
    // lock again on its next turn.
    const bool is_next_turn = read().times > 1 && common_lock(read(), write) != nullptr;
    if (own != nullptr && are_close(*own, read()) && !is_next_turn &&
        !agree(own->value, write.value) && !order_.is_forced(*own, write) &&
        may_fall_between(*own, write, read()) && !is_hang_)
      add(Pattern::kOwnWriteUndone, write, {own, &write, &read()});
    const InferredAccess* next = first_write([&](const InferredAccess& other) {
      return other.thread == write.thread && other.context != write.context &&
             precedes(write, other) && !precedes(other, read());
    });
    if (next != nullptr && are_close(write, *next) && next->blocker == Blocker::kNone &&
        !agree(next->value, write.value) && may_fall_between(write, read(), *next) && !is_hang_)
      add(Pattern::kDirtyRead, write, {&write, &read(), next});
    if (found_.size() == before && !takes_element_ && is_direct(*variable_, *read_) && !is_hang_)
      add(Pattern::kEarlyWrite, write, {&write, &read()});
  }

  void match_later(const InferredAccess& write) {
    if (!has_run(write)) {
      // A thread that runs `count++` itself is not waiting for another thread to run that same
      // line.
      const bool is_own_too = last_write([&](const InferredAccess& own) {
                                return own.thread == read().thread && own.site == write.site &&
                                       own.is_update && has_run(own);
                              }) != nullptr;
      if (is_direct(*variable_, *read_) && !is_hang_ && !takes_element_ && !is_own_too &&
          (read().value || !agree(write.value, variable_->value_at_dump)))
        add(Pattern::kLateWrite, write, {&read(), &write});
      return;
    }
    if (is_refuted_by_dump(write) || (write.fills_fresh_block && !precedes(read(), write))) return;
    if (const InferredAccess* own = own_next_write()) {
      // The thread writes back what it read, so only a lost update is possible. There is none if it
      // has read the variable again after the other thread's write.
      const InferredAccess* again = read_before(*own);
      if (!is_asleep() && may_fall_between(read(), write, *own) &&
          (again == nullptr || !precedes(read(), *again) || may_fall_between(*again, write, *own)))
        add(Pattern::kLostUpdate, write, {&read(), &write, own});
      return;
    }
    if (read().is_update ||
        (agree(read().value, variable_->value_at_dump) && !variable_->is_container))
      return;
    // In `while (!stopping) serve();` the worker always goes on with a value that may be stale, and
    // the program tolerates that.
    const bool is_tolerated =
        read().times >= kRoutine && (read_->guards > 0 || common_lock(read(), write) != nullptr);
    if (is_tolerated && !is_hang_ && !is_direct(*variable_, *read_)) return;
    if (is_asleep() && missed_signal(run_, read(), write) == nullptr) return;
    add(is_direct(*variable_, *read_) && !is_hang_ ? Pattern::kLateWrite : Pattern::kStaleValue,
        write, {&read(), &write});
  }

  // Two threads store without looking, as in `status = PENDING` and `status = DONE`, and the wrong
  // one came last. A hang may also come from one thread that sets a flag and clears it again before
  // the waiter looks.
  void match_overwriting(const InferredAccess& second) {
    const bool is_settled = second.thread == read().thread || order_.is_forced(second, read());
    const bool is_blind =
        !second.is_update && std::ranges::none_of(variable_->reads, [&](const InferredRead& other) {
          return other.copies > read_->copies && other.access.thread == second.thread &&
                 precedes(other.access, second) && are_close(other.access, second);
        });
    if ((!is_settled && !is_hang_) || !is_blind || variable_->is_container ||
        second.match == AliasMatch::kOtherObject)
      return;
    for (const InferredAccess& first : variable_->writes) {
      const bool is_toggled = is_hang_ && first.thread == second.thread && !is_settled &&
                              differ(first.value, second.value) && precedes(first, second);
      if (first.op != Op::kWrite || !has_run(first) || first.fills_fresh_block ||
          (first.thread == second.thread && !is_toggled) || precedes(second, first) ||
          agree(first.value, second.value) ||
          (first.match > AliasMatch::kBlock && variable_->address))
        continue;
      if (is_toggled ? order_.is_forced(first, read())
                     : order_.is_forced(first, second) ||
                           order_.hand_over(first, second) != HandOver::kNone)
        continue;
      add(Pattern::kOverwritten, first.thread != read().thread ? first : second,
          {&first, &second, &read()});
    }
  }

  const AnalyzedRun& run_;
  const AccessOrder& order_;
  bool is_hang_;
  const SliceVariable* variable_ = nullptr;
  const InferredRead* read_ = nullptr;
  bool takes_element_ = false;  // from a container, under its lock
  std::vector<Candidate> found_;
};

}  // namespace

// What a container holds is reached by pointers and loops of the library's.
bool is_direct(const SliceVariable& variable, const InferredRead& read) {
  return read.guards == 0 && (read.pointers == 0 || variable.is_container);
}

const Event* unfinished_wait(const AnalyzedRun& run, ThreadId thread) {
  const auto last = std::find_if(run.events.rbegin(), run.events.rend(), [&](const Event& event) {
    return event.thread == thread && run.objects[event.object].kind != ObjectKind::kMemory;
  });
  return last != run.events.rend() && last->op == Op::kWait ? &*last : nullptr;
}

const Event* missed_signal(const AnalyzedRun& run, const InferredAccess& read,
                           const InferredAccess& write) {
  const Event* wait = unfinished_wait(run, read.thread);
  if (wait == nullptr) return nullptr;
  const Event* signal = nullptr;
  const Event* missed = nullptr;
  for (const Event& event : run.events) {
    if (event.object != wait->object) continue;
    if (event.op == Op::kSignal && event.thread == write.thread &&
        event.time.end >= write.time.begin)
      signal = &event;
    if (event.op == Op::kWait && event.thread == read.thread)
      missed = std::exchange(signal, nullptr);
  }
  return missed;
}

std::vector<Candidate> match_patterns(const AnalyzedRun& run, const AccessOrder& order) {
  return PatternMatcher(run, order).run();
}

}  // namespace ptmon::localizer::first_failure
