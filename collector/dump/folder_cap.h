#pragma once

#include <array>
#include <cstdint>
#include <string_view>

#include "common/os/text.h"

namespace ptmon::collector {

// Zero is no limit.
struct FolderLimits {
  uint64_t dumps = 0;
  uint64_t bytes = 0;
};

// Keeps a dump folder within its limits. It counts and removes only the user's own plain files that
// are named as ptmon names its dumps, and needs no lock against other processes: those that see the
// same files choose the same ones. Signal-safe, and too large for a stack.
class FolderCap {
 public:
  // `newest` is the dump that the caller has just written. It stays, and so do later ones.
  void enforce(int folder, const char* newest, FolderLimits limits);

 private:
  struct Victim {
    uint64_t worth = 0;
    uint64_t written_at = 0;
    uint64_t bytes = 0;
    os::Text<256> name;

    [[nodiscard]] bool goes_before(const Victim& other) const;
  };

  bool survey(int folder, std::string_view newest);
  void consider(int folder, const char* name, std::string_view newest,
                std::string_view own_program);
  [[nodiscard]] bool exceeds(FolderLimits limits) const;

  uint32_t user_ = 0;
  uint64_t newest_written_at_ = 0;
  uint64_t dumps_ = 0;
  uint64_t bytes_ = 0;
  size_t victim_count_ = 0;
  std::array<Victim, 32> victims_{};  // the first to go, in that order
  std::array<char, 4096> listing_{};
};

}  // namespace ptmon::collector
