#include "localizer/plan.h"

#include <fmt/core.h>

#include "common/error.h"
#include "common/format/record_writer.h"
#include "common/os/replace_file.h"
#include "common/os/text.h"

namespace ptmon::localizer {

std::filesystem::path write_plan(const std::filesystem::path& folder,
                                 const std::vector<ProgramPlan>& plan) {
  std::string contents;
  format::RecordWriter writer(format::kPlanMagic, contents);
  for (const ProgramPlan& program : plan) {
    writer.write(format::PlanProgram{program.build_id},
                 format::bytes_of(os::file_name(program.program)));
    for (const PlannedTarget& planned : program.targets) writer.write(planned.target);
    for (const ProbedVariable& variable : program.variables) {
      constexpr size_t kLongestName = 100;
      writer.write(format::PlanVariable(),
                   format::bytes_of(std::string_view(variable.name).substr(0, kLongestName)));
      for (const ProbedVariable::Site& site : variable.sites) writer.write(site.head, site.bytes);
    }
  }
  writer.finish();

  std::filesystem::path path = folder / format::kPlanFileName;
  if (contents.size() > format::kMaxPlanBytes) {
    throw Error(
        fmt::format("{}: {} builds have failed there, which is too many for one plan. "
                    "Move the dumps of old builds away",
                    folder.string(), plan.size()));
  }
  // A plan holds no data of the host's, and root may write it for a service's own user to read.
  if (const int error = os::replace_file(path, contents, 0644); error != 0) {
    throw Error(fmt::format("cannot write {}: {}. Run this as the folder's owner", path.string(),
                            os::error_text(error)));
  }
  return path;
}

}  // namespace ptmon::localizer
