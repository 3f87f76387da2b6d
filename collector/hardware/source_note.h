#pragma once

#include "collector/state/announce.h"
#include "collector/state/process.h"
#include "common/os/source_check.h"

namespace ptmon::collector {

// For `ptmon status` and the dump. An operator who has asked for the source by name is told, once.
inline void note_problem(format::Source source, std::string_view state,
                         const os::SourceCheck& check) {
  const bool is_named = process.options.names(source);
  os::Message& note = source == format::kPt ? process.pt_note : process.pmu_note;
  if (!is_named && check.error == os::SourceCheck::kAbsent) return;
  const bool is_first = note.empty();
  note.clear() << (source == format::kPt ? "pt " : "pmu ") << state << ": "
               << os::describe_failure(check)
               << ". Run `ptmon doctor` there to see how to change that.";
  if (!is_named || !is_first) return;
  os::Message line;
  announce((line << "ptmon: " << note.view() << "\n").view());
}

}  // namespace ptmon::collector
