#pragma once

#include <sys/resource.h>

#include <algorithm>

#include "common/format/dump.h"
#include "common/os/syscall.h"

namespace ptmon::collector {

inline constinit uint32_t sources_with_a_share = 0;

// As soon as the hardware is found, since no source gives descriptors back to another.
inline void reserve_descriptors(format::Source source) { sources_with_a_share |= source; }

// How many of the helper's descriptors a source may take. Some stay free for clients and dumps.
inline size_t descriptors_for(format::Source source) {
  constexpr size_t kReserved = 32;
  rlimit limit{};
  os::sys(SYS_getrlimit, RLIMIT_NOFILE, &limit);
  const size_t all = limit.rlim_cur - std::min<size_t>(limit.rlim_cur, kReserved);
  const size_t quarter = all / 4;
  if (source == format::kPt || source == format::kPmu) return quarter;
  const auto taken_by = [&](uint32_t other) {
    return (sources_with_a_share & other) != 0 ? quarter : 0;
  };
  return all - taken_by(format::kPt) - taken_by(format::kPmu);
}

}  // namespace ptmon::collector
