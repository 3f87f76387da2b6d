// Linux's perf events, played by a tracer for the system calls of its tracees.
#pragma once

#include <sys/user.h>

#include <fstream>
#include <functional>
#include <map>
#include <memory>

#include "tests/support/machine/perf_event.h"

namespace ptmon::testing {

class Kernel {
 public:
  struct Options {
    std::filesystem::path folder;  // has the sysfs tree in `devices`, and gets `log` and `steps`
    int trace_error = 0;           // for every attempt to open Intel PT
    uint64_t lockable_bytes = 0;
  };

  // `interrupt` makes a running thread stop, so that it is stepped from then on.
  Kernel(Options options, std::function<void(uint32_t tid)> interrupt);

  // It may turn the call into another. With a result, the call is not to be made.
  std::optional<long> enter_call(uint32_t tid, user_regs_struct& registers);
  void leave_call(uint32_t tid, const user_regs_struct& at_entry, long result);

  [[nodiscard]] bool observes(uint32_t tid) const;
  void see(const Step& step);
  void see_interrupt(uint32_t tid, uint64_t next);
  void see_end(uint32_t tid);

 private:
  std::optional<long> open_event(uint32_t tid, user_regs_struct& registers);
  std::optional<long> map(PerfEvent& event, const user_regs_struct& registers);
  long control(uint32_t tid, PerfEvent& event, uint64_t request, uint64_t argument);
  void enable(uint32_t caller, PerfEvent& event);
  [[nodiscard]] PerfEvent* event_of(uint32_t tid, uint64_t descriptor) const;
  [[nodiscard]] std::vector<PerfEvent*> running_on(uint32_t tid) const;

  Options options_;
  std::function<void(uint32_t)> interrupt_;
  std::ofstream log_;
  std::ofstream steps_;
  std::map<std::filesystem::path, std::unique_ptr<PerfEvent>> events_;
  std::multimap<uint32_t, PerfEvent*> by_thread_;
  std::map<uint64_t, uint64_t> locked_;        // the size of each mapping
  std::map<uint64_t, uint32_t> last_writers_;  // by cache line
  uint64_t step_count_ = 0;
};

}  // namespace ptmon::testing
