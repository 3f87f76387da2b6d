// Everything here throws Error.
#pragma once

#include <string>
#include <vector>

namespace ptmon::cli {

struct AuditArguments {
  std::string binary;
  std::string site;
  std::string format = "text";
  std::vector<std::string> assert_functions;
  std::vector<std::string> debug_folders;
  unsigned depth = 3;
  bool only_summary = false;
};

void print_audit(const AuditArguments& arguments);

// Sets PTMON_FIX for a site in a program that is about to run.
void set_fix_site(const std::string& program, const std::string& site);

}  // namespace ptmon::cli
