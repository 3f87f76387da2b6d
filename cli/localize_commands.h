// The commands of pt-localize. Each prints its result, or throws Error.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "analysis/symbols/search_paths.h"

namespace ptmon::cli {

struct LocalizeOptions {
  std::vector<std::filesystem::path> paths;
  symbols::SearchPaths places = {};
  std::string format = "text";
  std::string method = {};
  std::vector<std::filesystem::path> reference = {};
  std::vector<std::string> variables = {};  // for a plan
  std::optional<size_t> sample = {};
  std::optional<double> seconds = {};  // for each dump
  bool explains = false;
  bool salvages = false;  // a timeline takes what is intact of a damaged dump
};

void print_findings(const LocalizeOptions& options);
void print_timeline(const LocalizeOptions& options);

// What `pt-localize` prints for a hunt's folder, or for one dump in it, without the counts of runs.
std::string report_of_folder(const std::filesystem::path& folder);

// Writes the plan for the folder that is the first path, and returns what to tell the user.
std::string plan_folder(const LocalizeOptions& options, bool with_findings);

// Writes `output`, and the vDSO beside it. Throws Error.
void export_recording(const LocalizeOptions& options, const std::filesystem::path& output,
                      bool may_replace);

}  // namespace ptmon::cli
