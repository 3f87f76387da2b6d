#pragma once

#include <initializer_list>
#include <optional>

#include "common/os/sample_tap.h"

namespace ptmon::hardware {

// libpfm4, loaded for as long as this lives. Its tables take megabytes, so nothing links to it. It
// stays unused in a process that has it already, whose state it would disturb.
class Libpfm {
 public:
  Libpfm();
  Libpfm(const Libpfm&) = delete;
  Libpfm& operator=(const Libpfm&) = delete;
  ~Libpfm();

  // The first of the names that this processor has.
  [[nodiscard]] std::optional<os::EventCode> encode(std::initializer_list<const char*> names) const;

 private:
  void* library_ = nullptr;
  bool is_initialized_ = false;
};

}  // namespace ptmon::hardware
