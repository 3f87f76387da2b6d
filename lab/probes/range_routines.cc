#include "lab/probes/range_routines.h"

#include <map>
#include <vector>

#include "common/binary/instruction.h"
#include "common/binary/library_calls.h"

namespace ptmon::lab {
namespace {

using patch::Shape;
using patch::Site;
using x86::kArgumentRegs;

Site buffer(unsigned pointer, unsigned size, Action action) {
  return {.base = kArgumentRegs[pointer],
          .index = kArgumentRegs[size],
          .shape = Shape::kBuffer,
          .action = action};
}

// For a routine of which only the result tells how far it went.
Site first_byte(Action action) {
  return {.size = 1, .base = kArgumentRegs[0], .shape = Shape::kObject, .action = action};
}

std::map<std::string_view, Site> make_routines() {
  std::map<std::string_view, Site> routines;
  const auto add = [&](const Site& site, std::initializer_list<std::string_view> names) {
    for (const std::string_view name : names) routines[name] = site;
  };
  add({.shape = Shape::kCopy}, {"memcpy", "memmove", "mempcpy", "__mempcpy", "__memcpy_chk",
                                "__memmove_chk", "__mempcpy_chk"});
  add(buffer(0, 2, Action::kWrite), {"memset", "__memset_chk"});
  add(buffer(0, 1, Action::kWrite), {"bzero", "explicit_bzero", "__explicit_bzero_chk"});
  add(buffer(0, 2, Action::kRead), {"memrchr"});
  add(buffer(1, 2, Action::kWrite), {"read", "pread", "pread64", "recv", "recvfrom", "__read_chk",
                                     "__pread_chk", "__pread64_chk", "__recv_chk"});
  add(buffer(1, 2, Action::kRead), {"write", "pwrite", "pwrite64", "send", "sendto"});
  add({.shape = Shape::kItems, .action = Action::kWrite}, {"fread", "fread_unlocked"});
  add({.shape = Shape::kItems}, {"fwrite", "fwrite_unlocked"});
  add({.shape = Shape::kCompare}, {"memcmp", "bcmp", "__memcmpeq"});
  add({.shape = Shape::kFindByte}, {"memchr"});
  add({.shape = Shape::kText}, {"strlen", "strrchr", "strdup", "puts", "fputs", "fputs_unlocked"});
  add({.shape = Shape::kTextUpTo}, {"strnlen", "strndup"});
  add({.shape = Shape::kFindCharacter}, {"strchr", "strchrnul"});
  add({.shape = Shape::kTwoTexts}, {"strstr", "strcasestr", "strspn", "strcspn", "strpbrk"});
  add({.shape = Shape::kCompareText}, {"strcmp", "strcoll"});
  add({.shape = Shape::kCompareText, .flags = Site::kIgnoresCase}, {"strcasecmp"});
  add({.shape = Shape::kCompareTextUpTo}, {"strncmp"});
  add({.shape = Shape::kCompareTextUpTo, .flags = Site::kIgnoresCase}, {"strncasecmp"});
  add({.shape = Shape::kCopyText}, {"strcpy", "stpcpy", "__strcpy_chk", "__stpcpy_chk"});
  add({.shape = Shape::kCopyTextUpTo}, {"strncpy", "stpncpy", "__strncpy_chk", "__stpncpy_chk"});
  add({.shape = Shape::kAppendText}, {"strcat", "__strcat_chk"});
  add({.shape = Shape::kAppendTextUpTo}, {"strncat", "__strncat_chk"});
  add(buffer(0, 1, Action::kWrite),
      {"snprintf", "vsnprintf", "__snprintf_chk", "__vsnprintf_chk", "strftime"});
  add(first_byte(Action::kWrite),
      {"sprintf", "vsprintf", "__sprintf_chk", "__vsprintf_chk", "fgets", "__fgets_chk"});
  add(first_byte(Action::kRead), {"atoi", "atol", "atoll", "atof", "strtol", "strtoll", "strtoul",
                                  "strtoull", "strtod", "sscanf", "__isoc99_sscanf"});
  return routines;
}

}  // namespace

std::optional<Site> site_for_call_of(std::string_view symbol) {
  static const std::map<std::string_view, Site> routines = make_routines();
  if (const auto found = routines.find(symbol); found != routines.end()) return found->second;
  const auto argument = x86::container_changed_by(symbol);
  if (!argument) return std::nullopt;
  // A tree's header has a colour and three links. A string's pointer and length, or a list node's
  // two links, come first in it.
  const uint16_t size = symbol.find("_Rb_tree") != symbol.npos ? 32 : 16;
  return Site{.size = size,
              .base = kArgumentRegs[*argument],
              .shape = Shape::kObject,
              .action = Action::kWrite};
}

}  // namespace ptmon::lab
