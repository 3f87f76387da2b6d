// Methods name the accesses of a finding. This adds what the run shows about each of them: the
// name of its thread, its locks, and how it bears on the failure. The rules of evidence and the
// report need all of that.
#pragma once

#include "localizer/evidence/lock_history.h"

namespace ptmon::localizer {

class Circumstances {
 public:
  Circumstances(const Catalog& catalog, const AnalyzedRun& run)
      : catalog_(catalog), run_(run), locks_(run) {}

  void add_to(Finding& finding) const;

 private:
  void add_from_slice(Access& access) const;
  [[nodiscard]] bool is_update(const Access& write) const;
  void add_from_events(Access& access) const;
  void add_names(Access& access) const;

  const Catalog& catalog_;
  const AnalyzedRun& run_;
  LockHistory locks_;
};

}  // namespace ptmon::localizer
