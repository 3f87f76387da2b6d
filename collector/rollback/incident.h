// One thread's latest failure, through all of its retries. It shows the live thread to the search,
// and refuses a region that the thread's state makes unsafe. Signal-safe, and for that thread only.
#pragma once

#include "collector/rollback/failure.h"
#include "collector/rollback/freed_memory.h"
#include "collector/rollback/retry.h"
#include "collector/rollback/retry_policy.h"
#include "collector/state/thread_table.h"
#include "recovery/loaded_code.h"
#include "recovery/machine.h"

namespace ptmon::collector {

// A lock or a block that the region took, and still has.
struct HeldResource {
  format::SyncEvent event;
  recovery::Role role;
};

// Unlocks or frees, through the hooks. It is as safe as the call that it undoes, which this thread
// has just made.
void compensate(const HeldResource& resource);

struct Incident final : recovery::Machine {
  // Null if there is no memory.
  static Incident* of(ThreadSlot& thread);

  // Finds a region, and works out the rollback. It changes nothing of the host's.
  recovery::Verdict examine(const Failure& failure);

  // A digest of the locations that feed the failure and of what they hold now.
  uint64_t digest_inputs();
  [[nodiscard]] bool sees_inputs() const { return !region.has_unknown_slice_reads; }

  // False, with a new verdict, if the retry would now use memory that has been freed.
  bool may_resume();

  [[nodiscard]] RetryEvidence evidence(uint64_t time);
  void start_retry(const Failure& failure);

  std::optional<uint64_t> load(uint64_t address, unsigned size) override;
  bool is_constant(uint64_t address) override;
  recovery::Verdict judge(const recovery::Region& candidate) override;

  ThreadSlot* thread = nullptr;
  uint32_t thread_number = 0;
  uint64_t run_id = 0;

  // The results of the latest call of examine.
  uint64_t failed_at = 0;  // an address within the program's instruction, or 0
  recovery::Site site;
  recovery::Region region;
  recovery::Rollback rollback;
  recovery::Bounded<HeldResource, recovery::CallSequence::kLongest> held;
  recovery::Verdict verdict;
  uint64_t search_time = 0;

  // Whether the thread has been rolled back, and has not yet found its retry settled.
  bool is_open = false;
  RetryPolicy policy;
  Retry retry;
  uint64_t inputs_at_resumption = 0;
  bool has_failed_inputs = false;  // it was resumed with inputs that have already failed
  uint64_t first_search_time = 0;

  // The latest failure that was not recovered, for the dump that ends the process.
  struct {
    format::Recovery record;
    std::string_view reason;
    uint64_t time = 0;
  } last;

  // A host's signal stack, or a coroutine's, may have no room for the work.
  alignas(16) std::array<std::byte, 64UL * 1024> stack;

 private:
  struct Resumption {
    uint64_t switches = 0;
    uint64_t point = 0;
    uint64_t site = 0;
    uint64_t state = 0;
    bool had_signals_pending = false;
  };

  bool leave_runtime(const Failure& failure, recovery::LoadedCode& code,
                     recovery::LibraryFault& fault);
  recovery::Verdict find_frames(const Failure& failure, recovery::LoadedCode& code,
                                recovery::Site& found);
  recovery::Verdict search(const Failure& failure);
  [[nodiscard]] uint64_t voluntary_switches() const;
  bool gives_up_needed_lock();
  bool find_held(const recovery::Region& candidate);
  UsedAddress use_of(uint64_t address, int32_t field, bool is_reached_anew);
  recovery::Verdict check_freed(const recovery::Region& candidate);
  uint64_t digest_state();

  bool has_region_ = false;
  bool is_check_ = false;
  uint64_t needed_lock_ = 0;
  uint64_t stack_floor_ = 0;  // from here up, the thread's own stack can be read directly
  uint64_t entered_region_after_ = 0;
  uint64_t state_ = 0;
  uint64_t cpu_at_failure_ = 0;
  uint64_t switches_at_failure_ = 0;
  Resumption resumption_;
  recovery::Bounded<UsedAddress, kMostUsedAddresses> used_;
  recovery::Bounded<UsedAddress, kMostUsedAddresses> first_uses_;
};

}  // namespace ptmon::collector
