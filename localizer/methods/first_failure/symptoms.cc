#include "localizer/methods/first_failure/symptoms.h"

#include <algorithm>
#include <csignal>

#include "localizer/methods/first_failure/matching.h"

namespace ptmon::localizer::first_failure {

bool is_null_dereference(const AnalyzedRun& run) {
  constexpr uint64_t kNullPage = 4096;
  // The kernel reports a pointer that is not canonical with the address 0 too, but another code.
  return run.process.cause == format::Cause::kSignal && run.process.signal == SIGSEGV &&
         run.process.signal_code == SEGV_MAPERR && run.process.fault_address < kNullPage;
}

bool is_expected_null(const AnalyzedRun& run) {
  if (!is_null_dereference(run)) return false;
  for (const SliceVariable& variable : run.inference.variables) {
    for (const InferredRead& read : variable.reads) {
      if (read.copies == 0 && read.guards == 0 && read.pointers == 0 && read.choices == 0 &&
          !read.is_tested_for_null)
        return false;
    }
  }
  return true;
}

bool is_memory_damage(const AnalyzedRun& run) {
  const bool is_fault = run.process.cause == format::Cause::kSignal &&
                        run.process.signal_code > 0 && run.process.signal != SIGFPE &&
                        run.process.signal != SIGTRAP;
  return (is_fault && !is_expected_null(run)) || is_inside_free(run) ||
         (run.failure && run.failure->routine == "__cxa_pure_virtual");
}

bool is_fatal_count(const AnalyzedRun& run, const SliceVariable& variable,
                    const InferredRead& read) {
  const auto is_unguarded_write = [](const InferredAccess& access) {
    return access.op == Op::kWrite && !access.holds_guard && !access.is_atomic;
  };
  return read.decides_free && std::ranges::any_of(variable.in_code, is_unguarded_write) &&
         is_memory_damage(run);
}

}  // namespace ptmon::localizer::first_failure
