// This program runs itself under the library, to see what a dump from this machine holds.
#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "decoder/dump/dump.h"

namespace ptmon::cli {

inline constexpr std::string_view kTrialSubjectFlag = "--as-subject";
int act_as_trial_subject();

// With these PTMON_SOURCES. Nothing if it left no dump. Throws Error.
std::optional<decoder::Dump> dump_of_trial(const std::filesystem::path& folder,
                                           const char* sources);

// The subject runs a loop of so many instructions.
inline constexpr uint64_t kKnownLoopInstructions = 2'001;

// Empty if the dump's trace has exactly that loop, at the time that it ran. Otherwise what is
// wrong.
std::string check_known_loop(const decoder::Dump& dump);

}  // namespace ptmon::cli
