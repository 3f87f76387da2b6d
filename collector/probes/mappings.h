// What /proc/self/maps says about the pages that are to be replaced.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace ptmon::collector {

class Mappings {
 public:
  // It is empty if /proc cannot be read.
  static Mappings read();

  // Whether all of the range can be read and executed, and is neither shared nor writable. A host
  // that has made its code writable means to write to it, and a copy could lose that write.
  [[nodiscard]] bool is_plain_code(uintptr_t begin, uintptr_t end) const;

  // The device and the inode. It is empty for anonymous memory.
  [[nodiscard]] std::string_view file_at(uintptr_t address) const;

 private:
  struct Mapping {
    uintptr_t begin = 0;
    uintptr_t end = 0;
    bool is_plain_code = false;
    std::string file;
  };

  void add(std::string_view line);
  [[nodiscard]] const Mapping* find(uintptr_t address) const;

  std::vector<Mapping> mappings_;
};

}  // namespace ptmon::collector
