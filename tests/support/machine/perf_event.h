// One simulated perf event. A file stands in for its rings, and both sides map that.
#pragma once

#include <linux/perf_event.h>

#include <filesystem>
#include <optional>
#include <vector>

#include "analysis/x86/image.h"
#include "tests/support/machine/step.h"
#include "tests/support/pt/pt_encoder.h"

namespace ptmon::testing {

class PerfEvent {
 public:
  enum class Kind {
    kTrace,
    kLoads,
    kStores,
    kContendedLoads,
    kOperations,
    kCycles,
    kBreakpoint,
    kSilent
  };

  PerfEvent(const std::filesystem::path& file, Kind event_kind, const perf_event_attr& given,
            uint32_t thread, uint64_t number);
  PerfEvent(const PerfEvent&) = delete;
  PerfEvent& operator=(const PerfEvent&) = delete;
  ~PerfEvent();

  [[nodiscard]] perf_event_mmap_page& control() const {
    return *reinterpret_cast<perf_event_mmap_page*>(pages_);
  }
  [[nodiscard]] bool is_enabled() const { return is_enabled_; }

  void enable(uint64_t tsc);
  void disable();

  // Returns whether it went into a trace. `is_contended` if another thread last wrote the line.
  bool see(const Step& step, bool is_contended);
  void see_interrupt(uint64_t next, uint64_t tsc);
  void see_return_from_kernel(uint64_t tsc);

  const Kind kind;
  const uint32_t tid;
  const uint64_t id;
  perf_event_attr attributes;
  PerfEvent* output = this;
  uint64_t data_bytes = 0;  // of each ring, once it is mapped
  uint64_t aux_bytes = 0;
  uint64_t samples_allowed = 0;  // 0 for any number
  std::vector<x86::Range> filters;

 private:
  bool trace(const Step& step);
  void enter_kernel();
  void flush_trace();
  [[nodiscard]] bool counts(const Step& step, bool is_contended) const;
  void write_sample(const Step& step, bool is_contended);
  uint64_t time(uint64_t tsc) { return tsc_ = std::max(tsc_, tsc); }

  std::byte* pages_;
  bool is_enabled_ = false;
  uint64_t count_ = 0;
  std::optional<PtEncoder> encoder_;
  size_t flushed_ = 0;
  uint64_t next_ = 0;
  uint64_t tsc_ = 0;
};

}  // namespace ptmon::testing
