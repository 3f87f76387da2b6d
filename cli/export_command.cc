#include "cli/localize_commands.h"

#include <fcntl.h>
#include <fmt/core.h>

#include "cli/output.h"
#include "common/error.h"
#include "common/os/replace_file.h"
#include "common/os/text.h"
#include "decoder/decoder.h"
#include "report/terminal.h"

namespace ptmon::cli {

void export_recording(const LocalizeOptions& options, const std::filesystem::path& output,
                      bool may_replace) {
  namespace fs = std::filesystem;
  const fs::path& dump = options.paths.at(0);
  const fs::path vdso = fs::absolute(output).string() + ".vdso";
  std::error_code ignored;
  if (fs::is_directory(dump, ignored))
    throw Error(fmt::format("{} is a folder. Give one of the dumps in it", dump.string()));
  if (fs::equivalent(dump, output, ignored))
    throw Error(fmt::format("{} is the dump itself. Give another name with -o", output.string()));
  for (const fs::path& path : {output, vdso}) {
    if (!fs::exists(path, ignored)) continue;
    if (!fs::is_regular_file(path, ignored))
      throw Error(fmt::format("{} is not a plain file. Give a file's name with -o", path.string()));
    if (!may_replace)
      throw Error(fmt::format("{} exists. Give another name with -o, or replace it with --force",
                              path.string()));
  }

  decoder::Decoder decoder(options.places);
  const decoder::perf::Export exported = decoder.export_recording(decoder::read_dump(dump), vdso);
  print_warnings(decoder.take_warnings());
  const auto write = [](const fs::path& path, const std::string& contents) {
    if (const int error = os::replace_file(path, contents, 0600); error != 0)
      throw Error(fmt::format("cannot write {}: {}. Give another place with -o", path.string(),
                              os::error_text(error)));
  };
  write(output, exported.recording);
  if (!exported.vdso.empty()) write(vdso, exported.vdso);
  print(fmt::format("Wrote {}\nNext: perf script -i {} --itrace=b\n",
                    report::printable(output.string()), report::shell_quoted(output.string())));
}

}  // namespace ptmon::cli
