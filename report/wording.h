// What a report says, apart from its layout. None of it is escaped yet.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "localizer/runs/runs.h"
#include "report/evidence_text.h"
#include "report/interleaving_text.h"
#include "report/report.h"

namespace ptmon::report {

struct Paragraph {
  std::string text;
  bool is_item = false;  // of a list
};

// "atomicity violation on session::user (observed, in 2 failed runs)"
std::string title_of(const Catalog& catalog, const Finding& finding);

// "write session::user (never ran)"
std::string action_of(const Catalog& catalog, const Access& access);

// What went wrong, the evidence, and the reasons for doubt.
std::vector<Paragraph> explanation_of(const Catalog& catalog, const Finding& finding);

// "Thread 2 (worker)"
std::string lane_title(std::span<const Access> accesses, ThreadId thread);

// "Thread 2 (worker): read session::user = 0x0, holding session::lock"
std::string access_in_words(const Catalog& catalog, const Access& access);

// A line for each frame. The runtime's frames below the thread's first function are left out.
std::vector<std::string> stack_in_words(const Catalog& catalog, std::span<const SiteId> stack);

// Why a suspect is no finding, as a clause.
std::string shortfalls_in_words(const Finding& suspect);
// What may have happened, and why that is no finding.
std::string suspect_in_words(const Catalog& catalog, const Finding& suspect);
// A person needs the suspects of a failure only if it has no finding.
bool is_worth_showing(const Report& report, const Finding& suspect);

std::string counts_of_runs(const localizer::Runs& runs);
// Empty if every run was examined.
std::string note_on_sample(const localizer::Runs& runs);

// A headline for a group of failures, and then what there is to add. Empty if it has no symptom.
std::vector<std::string> summary_of_group(const Report& report, size_t number);

// In the order in which they first appear.
std::vector<ThreadId> threads_of(const std::vector<Access>& accesses);

// The lines from `first` to `last` of a site's file, as far as they can be read.
std::vector<std::string> source_lines(const Site& site, int first, int last);

// A sentence for each kind of limit that a failed dump or its analysis has reached. Where several
// dumps have reached one, the latest gives the amounts.
std::vector<std::string> limits_in_words(const localizer::Runs& runs);

// For a group of failures that has no finding: what is known of its latest, and what is not. It
// calls the failure an ordinary bug only if the dump shows that no other thread had a part in it.
std::string why_no_finding(const Report& report, size_t group);

}  // namespace ptmon::report
