#include "collector/dump/folder_cap.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <cstddef>
#include <tuple>

#include "common/format/dump.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// Dumps are removed in this order of their verdicts.
constexpr std::array<std::string_view, 5> kVerdicts{".passed", ".live", ".recovered", ".failed",
                                                    ".jailed"};
constexpr size_t kFailed = 3;
constexpr size_t kJailed = 4;
// The host may be waiting to exit. A folder far over its limit shrinks over several dumps.
constexpr uint64_t kLongestEffort = 100 * os::kMillisecond;
constexpr uint64_t kAbandonedAfter = 600 * os::kSecond;

// PROGRAM-TIME-PID-RUN-NUMBER.VERDICT.ptdump, or .THAT.part while it is being written.
struct ParsedName {
  std::string_view program;
  size_t verdict = 0;
  bool is_partial = false;
};

bool take_suffix(std::string_view& text, std::string_view suffix) {
  if (!text.ends_with(suffix)) return false;
  text.remove_suffix(suffix.size());
  return true;
}

std::optional<ParsedName> parse_name(std::string_view text) {
  ParsedName name;
  name.is_partial = text.starts_with('.') && take_suffix(text, ".part");
  if (!take_suffix(text, format::kDumpSuffix)) return std::nullopt;
  while (!take_suffix(text, kVerdicts[name.verdict])) {
    if (++name.verdict == kVerdicts.size()) return std::nullopt;
  }
  for (int numbers = 0; numbers < 4; ++numbers) {
    const size_t digits = text.size() - (text.find_last_not_of("0123456789") + 1);
    text.remove_suffix(digits);
    if (digits == 0 || !take_suffix(text, "-")) return std::nullopt;
  }
  name.program = text;
  return name;
}

// A program that crashes in a loop loses its own dumps before those of another program.
uint64_t worth_of(const ParsedName& name, std::string_view own_program) {
  return std::min(name.verdict, kFailed) * 2 + (name.program == own_program ? 0 : 1);
}

uint64_t time_of(const struct stat& status) {
  return static_cast<uint64_t>(status.st_mtim.tv_sec) * os::kSecond +
         static_cast<uint64_t>(status.st_mtim.tv_nsec);
}

// See jail_file.h. Its process locks it a moment after creating it.
void remove_if_abandoned(int folder, const char* name, uint64_t written_at) {
  if (written_at + os::kSecond > os::read_clock(CLOCK_REALTIME)) return;
  const os::Descriptor file(
      os::sys(SYS_openat, folder, name, O_WRONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC));
  struct stat status {};
  if (os::sys(SYS_flock, file.get(), LOCK_EX | LOCK_NB) == 0 &&
      os::status_of(file.get(), status) == 0 && status.st_size == 0) {
    os::sys(SYS_unlinkat, folder, name, 0);
  }
}

}  // namespace

bool FolderCap::Victim::goes_before(const Victim& other) const {
  return std::tuple(worth, written_at, name.view()) <
         std::tuple(other.worth, other.written_at, other.name.view());
}

void FolderCap::consider(int folder, const char* name, std::string_view newest,
                         std::string_view own_program) {
  const auto parsed = parse_name(name);
  struct stat status {};
  if (!parsed || os::sys(SYS_newfstatat, folder, name, &status, AT_SYMLINK_NOFOLLOW) != 0 ||
      !S_ISREG(status.st_mode) || status.st_uid != user_) {
    return;
  }
  Victim victim{.worth = worth_of(*parsed, own_program),
                .written_at = time_of(status),
                .bytes = static_cast<uint64_t>(status.st_size),
                .name = {}};
  if (parsed->is_partial) {
    if (victim.written_at + kAbandonedAfter < os::read_clock(CLOCK_REALTIME)) {
      os::sys(SYS_unlinkat, folder, name, 0);
    }
    return;
  }
  if (parsed->verdict == kJailed && victim.bytes == 0)
    return remove_if_abandoned(folder, name, victim.written_at);
  // A later dump is left to its own writer, or two that come at once would remove each other. A
  // dump whose time lies in the future was written before the clock was set back.
  if (std::pair(victim.written_at, std::string_view(name)) >
          std::pair(newest_written_at_, newest) &&
      victim.written_at <= os::read_clock(CLOCK_REALTIME)) {
    return;
  }
  ++dumps_;
  bytes_ += victim.bytes;
  if (name == newest) return;

  victim.name << name;
  if (victim_count_ < victims_.size()) {
    ++victim_count_;
  } else if (!victim.goes_before(victims_.back())) {
    return;
  }
  size_t place = victim_count_ - 1;
  for (; place > 0 && victim.goes_before(victims_[place - 1]); --place) {
    victims_[place] = victims_[place - 1];
  }
  victims_[place] = victim;
}

bool FolderCap::survey(int folder, std::string_view newest) {
  dumps_ = bytes_ = victim_count_ = 0;
  const std::string_view own_program = parse_name(newest).value_or(ParsedName{}).program;
  const os::Descriptor readable(
      os::sys(SYS_openat, folder, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  while (readable.valid()) {
    const long size = os::sys(SYS_getdents64, readable.get(), listing_.data(), listing_.size());
    if (size <= 0) return size == 0;
    uint16_t length = 0;
    for (size_t at = 0; at < static_cast<size_t>(size); at += length) {
      std::memcpy(&length, &listing_[at + offsetof(dirent64, d_reclen)], sizeof length);
      consider(folder, &listing_[at + offsetof(dirent64, d_name)], newest, own_program);
    }
  }
  return false;
}

bool FolderCap::exceeds(FolderLimits limits) const {
  return (limits.dumps != 0 && dumps_ > limits.dumps) ||
         (limits.bytes != 0 && bytes_ > limits.bytes);
}

void FolderCap::enforce(int folder, const char* newest, FolderLimits limits) {
  struct stat status {};
  // If the newest dump is gone, the writer of a later one has already applied the limits.
  if (os::sys(SYS_newfstatat, folder, newest, &status, AT_SYMLINK_NOFOLLOW) != 0) return;
  newest_written_at_ = time_of(status);
  user_ = static_cast<uint32_t>(os::sys(SYS_geteuid));
  const uint64_t deadline = os::now() + kLongestEffort;
  while (survey(folder, newest)) {
    for (size_t i = 0; i < victim_count_ && exceeds(limits); ++i) {
      os::sys(SYS_unlinkat, folder, victims_[i].name.c_str(), 0);
      // It counts as gone even if that failed, or a more valuable dump would go in its place.
      --dumps_;
      bytes_ -= victims_[i].bytes;
    }
    if (!exceeds(limits) || victim_count_ < victims_.size() || os::now() > deadline) return;
  }
}

}  // namespace ptmon::collector
