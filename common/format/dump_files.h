// What the name of a file in a dump folder says, for the offline tools.
#pragma once

#include <filesystem>
#include <string>

#include "common/format/dump.h"

namespace ptmon::format {

// Whether a process under chroot holds this file for a failure that has not come.
inline bool is_reserved_file(const std::filesystem::path& file) {
  std::error_code error;
  return file.native().ends_with(std::string(".").append(kJailedVerdict).append(kDumpSuffix)) &&
         std::filesystem::file_size(file, error) == 0;
}

// Such as "failed". It is empty for a file that is no dump.
inline std::string verdict_in_name(const std::filesystem::path& file) {
  if (file.extension() != kDumpSuffix || is_reserved_file(file)) return "";
  const std::string verdict = file.stem().extension().string().erase(0, 1);
  return verdict == kJailedVerdict ? "failed" : verdict;
}

}  // namespace ptmon::format
