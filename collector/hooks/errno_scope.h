#pragma once

#include <cerrno>

namespace ptmon::collector {

class ErrnoScope {
 public:
  ErrnoScope() = default;
  ErrnoScope(const ErrnoScope&) = delete;
  ErrnoScope& operator=(const ErrnoScope&) = delete;
  ~ErrnoScope() { errno = saved_; }

 private:
  int saved_ = errno;
};

}  // namespace ptmon::collector
