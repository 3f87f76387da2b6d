// Access pairs: immediate dependences between two threads on one object, of which at least one side
// is a write.
#pragma once

#include <cstdint>
#include <vector>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

using EventIndex = uint32_t;

struct AccessPair {
  // As a head: no other thread had written before the read. A write that comes too late shows so.
  static constexpr EventIndex kInitialValue = UINT32_MAX;

  EventIndex head;
  EventIndex tail;
  bool exact;  // they were ordered, and no access between them could have gone unseen
};

// An access as other runs know it: its site, and whether it writes. 0 is the initial value.
using AccessKey = uint32_t;

inline bool writes(Op op) { return op == Op::kWrite || op == Op::kFree || op == Op::kSignal; }
inline AccessKey key_of(SiteId site, Op op) { return site * 2 + (writes(op) ? 1 : 0); }
inline AccessKey key_of(const Event& event) { return key_of(event.site, event.op); }
inline SiteId site_of(AccessKey key) { return SiteId{key / 2}; }

inline AccessKey head_key(const AnalyzedRun& run, const AccessPair& pair) {
  return pair.head == AccessPair::kInitialValue ? 0 : key_of(run.events[pair.head]);
}

// A signal before its wait is lost just as a write can be, so conditions count as variables.
inline bool is_access(const AnalyzedRun& run, const Event& event) {
  if (event.op == Op::kFree) return run.objects[event.object].kind == ObjectKind::kMemory;
  return event.op == Op::kRead || event.op == Op::kWrite || event.op == Op::kWait ||
         event.op == Op::kSignal;
}

// Which accesses a run could see.
class Coverage {
 public:
  explicit Coverage(const AnalyzedRun& run);

  [[nodiscard]] bool saw_all_between(const Event& first, const Event& second) const;
  [[nodiscard]] bool saw_all_until(const Event& event) const;

  // Watched from the start to the end, without a gap.
  [[nodiscard]] std::vector<LocationId> whole_locations() const;
  [[nodiscard]] std::vector<SiteId> whole_instructions() const;

 private:
  [[nodiscard]] bool probe_covers(SiteId instruction, uint64_t begin, uint64_t end) const;

  const AnalyzedRun& run_;
  std::vector<std::vector<const Watch*>> by_object_;
  std::vector<const Watch*> probes_;
  uint64_t probes_whole_until_ = 0;                // for those that are breakpoints
  std::map<SiteId, uint64_t> patched_from_start_;  // and until when
};

// In the order of their tails. `pairs` is cleared first, so that its memory can be used again.
void extract_pairs(const AnalyzedRun& run, const Coverage& coverage,
                   std::vector<AccessPair>& pairs);

}  // namespace ptmon::localizer
