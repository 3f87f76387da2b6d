// The names and phrases from which the report's sentences are made.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "common/model/finding.h"

namespace ptmon::report {

// These names are values in the JSON output, so they never change.
std::string_view name_of(Op op);
std::string_view name_of(Provenance provenance);
std::string_view name_of(GapCause cause);
std::string_view name_of(BugKind kind);
std::string_view name_of(Method method);
std::string_view name_of(Shortfall shortfall);
std::string_view name_of(Evidence evidence);
std::string_view name_of(format::Outcome outcome);
std::string_view name_of(format::RootCause cause);
std::string_view name_of(format::Part part);
std::vector<std::string_view> methods_of(const Finding& finding);

// Why a site has no probe, as a clause that follows "since".
std::string_view reason_for(format::SiteRefusal refusal);

// The root cause of a memory error that `ptmon isolate` has found. Other findings have none.
inline std::optional<format::RootCause> misuse_of_memory(const Finding& finding) {
  const auto& isolation = finding.experiment.isolation;
  return isolation && finding.kind() == BugKind::kMemoryError ? std::optional(isolation->cause)
                                                              : std::nullopt;
}

// "thread 2", or "another thread" if only the code shows its access.
std::string thread_in_words(ThreadId thread);

// "thread 2 read session::user at login.c:25". With `pronoun`, "it" stands for the variable.
std::string describe(const Catalog& catalog, const Access& access, bool pronoun = false);

// "the read at list.c:11"
std::string mention(const Catalog& catalog, Op op, SiteId site);

// Adds a capital and a full stop.
std::string as_sentence(std::string text);

// "1 run", "2 runs"
std::string counted(size_t count, std::string_view noun);

// A lock that has no name is described, in angle brackets.
std::vector<std::string> names_of_locks(const std::vector<HeldLock>& locks);

// Each name comes once, in the order of the accesses.
std::vector<std::string> variables_of(const Catalog& catalog, std::span<const Access> accesses);

}  // namespace ptmon::report
