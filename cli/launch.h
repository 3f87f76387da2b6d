// Starts a program under the monitor. Everything here throws Error.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace ptmon::cli {

// The path of one of our libraries, in ../lib from this program.
std::filesystem::path find_library(std::string_view name = "libptmon.so");

// The given folder, else PTMON_DIR, else the default one. It is created, and checked for writing.
std::filesystem::path prepare_folder(std::string folder);

// Runs the command, passes on the signals that are sent to us, and returns its wait status.
int run_under_monitor(const std::vector<std::string>& command, const std::filesystem::path& folder);

}  // namespace ptmon::cli
