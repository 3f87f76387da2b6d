// ptmon dump and ptmon status. Both throw Error.
#pragma once

#include <filesystem>
#include <string_view>
#include <vector>

namespace ptmon::cli {

void print_dump_path(int pid, bool failed);

// 0 stands for every monitored process.
void print_status(int pid, std::string_view form,
                  const std::vector<std::filesystem::path>& folders);

}  // namespace ptmon::cli
