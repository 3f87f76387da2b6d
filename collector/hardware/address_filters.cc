#include "collector/hardware/address_filters.h"

#include <linux/magic.h>
#include <sys/statfs.h>
#include <sys/utsname.h>

#include "collector/state/modules.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// The kernel applies a range to the file's first mapping that touches it, even if only with its
// end. So a range starts just past the pages of the segment before.
unsigned add_ranges(const ModuleWalker& walker, std::string_view path, std::string& ranges) {
  unsigned count = 0;
  uint64_t first_free = 0;
  for (const Elf64_Phdr& segment : walker.segments()) {
    if (segment.p_type != PT_LOAD) continue;
    const uint64_t begin = std::max(segment.p_offset, first_free);
    const uint64_t end = segment.p_offset + segment.p_filesz;
    first_free = (end + os::kPageSize - 1) / os::kPageSize * os::kPageSize + 1;
    if ((segment.p_flags & PF_X) == 0 || begin >= end) continue;
    os::Text<64> range;
    range << (ranges.empty() ? "" : ",") << "filter " << os::Hex{begin} << "/"
          << os::Hex{end - begin} << "@";
    ranges.append(range.view()).append(path);
    ++count;
  }
  return count;
}

// Older kernels take a filter for such a file, and then trace nothing.
bool is_hidden_by_overlay(const std::string& path) {
  constexpr std::pair<uint64_t, uint64_t> kFirstGoodKernel{6, 18};
  struct statfs volume {};
  utsname system{};
  if (os::sys(SYS_statfs, path.c_str(), &volume) != 0 || volume.f_type != OVERLAYFS_SUPER_MAGIC)
    return false;
  os::sys(SYS_uname, &system);
  std::string_view release = system.release;
  const uint64_t major = os::parse_number(os::take_item(release, '.'), 10).value_or(0);
  return std::pair(major, os::parse_number(os::take_item(release, '.'), 10).value_or(0)) <
         kFirstGoodKernel;
}

}  // namespace

AddressFilters filters_for(std::string_view modules, unsigned most_ranges) {
  static constinit ModuleWalker walker;
  AddressFilters filters;
  unsigned count = 0;
  while (!modules.empty()) {
    const std::string_view name = os::take_item(modules, ',');
    const auto refuse = [&](std::string_view why) {
      return AddressFilters{"", std::string(name).append(why)};
    };
    if (name.empty()) continue;
    bool is_loaded = false;
    for (walker.rewind(); !is_loaded && walker.next();)
      is_loaded = os::file_name(walker.path()) == os::file_name(name);
    if (!is_loaded) return refuse(" is not loaded. Give file names such as libssl.so.3");
    const std::string_view path =
        walker.module().role == format::ModuleRole::kExecutable ? "/proc/self/exe" : walker.path();
    if (path.find_first_of(" ,\n") != path.npos)
      return refuse(" has a space or a comma in its path, which the kernel cannot take. Move it");
    if (is_hidden_by_overlay(std::string(path)))
      return refuse(" is on overlayfs, where filters need Linux 6.18. Put it on a volume");
    count += add_ranges(walker, path, filters.ranges);
    if (count > most_ranges)
      return refuse(" needs one more address range than this processor has. Name fewer modules");
  }
  return filters;
}

}  // namespace ptmon::collector
