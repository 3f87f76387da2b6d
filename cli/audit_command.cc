#include <fmt/core.h>
#include <unistd.h>

#include "cli/commands.h"
#include "cli/output.h"
#include "common/error.h"
#include "common/os/text.h"
#include "recovery/audit/audit.h"
#include "recovery/fix_site.h"

namespace ptmon::cli {
namespace {

namespace fs = std::filesystem;

std::vector<std::string> items_in(const char* variable, char separator) {
  const char* value = std::getenv(variable);
  std::vector<std::string> items;
  for (std::string_view list = value != nullptr ? value : ""; !list.empty();) {
    items.emplace_back(os::take_item(list, separator));
  }
  return items;
}

// As the library will name it: a program by its real file, and a library as it was loaded.
fs::path find_binary(const std::string& name, bool is_program) {
  std::error_code error;
  fs::path found = name;
  if (name.find('/') == name.npos && (is_program || !fs::exists(found, error))) {
    for (const std::string& folder : items_in("PATH", ':')) {
      if (access((found = fs::path(folder) / name).c_str(), X_OK) == 0) break;
      found = name;
    }
  }
  const fs::path real = fs::canonical(found, error);
  return error || found.filename().string().find(".so") != std::string::npos ? found : real;
}

}  // namespace

void print_audit(const AuditArguments& arguments) {
  const audit::Audit result = audit::audit_binary(
      {.binary = find_binary(arguments.binary, false),
       .site = arguments.site,
       .assert_functions = arguments.assert_functions,
       .debug_folders = {arguments.debug_folders.begin(), arguments.debug_folders.end()},
       .depth = arguments.depth,
       .wants_places = !arguments.only_summary});
  print_warnings(result.warnings);
  if (arguments.format == "json") return print(audit_as_json(result, !arguments.only_summary));
  if (!arguments.only_summary) print(sites_as_text(result));
  if (arguments.site.empty() || arguments.only_summary) {
    return print((arguments.only_summary ? "" : "\n") + summary_as_text(result));
  }
  if (const std::string setting = result.fix_setting(); !setting.empty()) {
    print(fmt::format("Next: restart the program with PTMON_FIX={}\n", setting));
  }
}

void set_fix_site(const std::string& program, const std::string& site) {
  std::string setting = site;
  if (!recovery::FixSite::parse(site)) {
    const audit::Audit result =
        audit::audit_binary({.binary = find_binary(program, true),
                             .site = site,
                             .assert_functions = items_in("PTMON_ASSERT_FUNCTIONS", ','),
                             .debug_folders = {}});
    setting = result.fix_setting();
    const auto is_refused = [](const audit::AuditedSite& each) {
      return each.prospect == audit::Prospect::kRefused;
    };
    if (std::ranges::all_of(result.sites, is_refused)) {
      throw Error(fmt::format("--fix {}: a checkpoint does not help there. Run without --fix:\n{}",
                              site, sites_as_text(result)));
    }
    if (setting.empty()) return complain(fmt::format("{} recovers without fix mode.", site));
  }
  setenv("PTMON_FIX", setting.c_str(), 1);
}

}  // namespace ptmon::cli
