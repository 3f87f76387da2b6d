#pragma once

#include <string_view>

namespace ptmon::cli {

// Succeeds if the monitor can record and dump here, whichever sources are missing.
int run_doctor();

// The doctor runs its own executable under the library, with this flag.
inline constexpr std::string_view kDoctorSubjectFlag = "--as-subject";
int act_as_doctors_subject();

}  // namespace ptmon::cli
