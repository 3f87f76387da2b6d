// Makes up a run, event by event. Each line of a test is a site of its own.
#pragma once

#include <map>

#include "lab/predict/trace.h"

namespace ptmon::testing {

class RunScript {
 public:
  using Action = lab::Action;
  // The line of the call. Clang 14 has no std::source_location.
  struct SourceLine {
    uint32_t line;
    static SourceLine current(uint32_t line = __builtin_LINE()) { return {line}; }
  };

  explicit RunScript(uint32_t threads = 3) {
    run_.threads.resize(threads);
    for (uint32_t index = 0; index < threads; ++index) run_.threads[index].key = 100 + index;
  }

  // All return the event's index.
  uint32_t add(lab::Event event) {
    event.time = run_.events.size() + 1;
    event.ordinal = visits_[{event.site, event.thread}]++;
    run_.events.push_back(event);
    return static_cast<uint32_t>(run_.events.size() - 1);
  }
  uint32_t act(uint32_t thread, Action action, uint64_t address, uint32_t size = 0,
               SourceLine where = SourceLine::current()) {
    return add(
        {.site = where.line, .address = address, .size = size, .thread = thread, .action = action});
  }
  uint32_t read(uint32_t thread, uint64_t address, uint64_t value,
                SourceLine where = SourceLine::current()) {
    return with_value(act(thread, Action::kRead, address, sizeof value, where), value);
  }
  uint32_t write(uint32_t thread, uint64_t address, uint64_t value,
                 SourceLine where = SourceLine::current()) {
    return with_value(act(thread, Action::kWrite, address, sizeof value, where), value);
  }
  uint32_t lock(uint32_t thread, uint64_t mutex, SourceLine where = SourceLine::current()) {
    return act(thread, Action::kLock, mutex, 0, where);
  }
  uint32_t unlock(uint32_t thread, uint64_t mutex, SourceLine where = SourceLine::current()) {
    return act(thread, Action::kUnlock, mutex, 0, where);
  }

  lab::Event& operator[](uint32_t event) { return run_.events[event]; }
  [[nodiscard]] lab::Trace trace() const { return lab::Trace(run_); }

 private:
  uint32_t with_value(uint32_t event, uint64_t value) {
    run_.events[event].value = value;
    run_.events[event].flags = lab::Event::kHasValue;
    return event;
  }

  lab::Run run_;
  std::map<std::pair<lab::SiteKey, uint32_t>, uint32_t> visits_;
};

inline constexpr uint64_t kX = 0x1000;
inline constexpr uint64_t kY = 0x1008;
inline constexpr uint64_t kBlock = 0x9000;
inline constexpr uint64_t kLockA = 0x2000;
inline constexpr uint64_t kLockB = 0x2040;
inline constexpr uint64_t kLockC = 0x2080;

}  // namespace ptmon::testing
