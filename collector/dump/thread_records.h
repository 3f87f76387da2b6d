#pragma once

#include <array>

#include "collector/dump/call_budget.h"
#include "common/format/record_writer.h"

namespace ptmon::collector {

// Writes what a dump says of each thread, apart from its stack and its past frees. Signal-safe, and
// too large for a stack.
class ThreadRecords {
 public:
  // `with_arguments` adds what each thread's start argument pointed to.
  void start(format::RecordWriter& writer, bool with_arguments);

  // A thread that `is_central` to the failure keeps its whole ring, however many others there are.
  void write(const ThreadSlot& thread, const format::Registers& position, bool is_central);
  // For the calling thread, if it has no slot.
  void write_untracked(uint32_t number, const format::Registers& position);

  // Writes a Limit for each way in which threads or their calls are missing.
  void finish();

  [[nodiscard]] uint64_t recent_since() const { return budget_.recent_since(); }

 private:
  void write_calls(const ThreadSlot& thread, uint32_t number, CallBudget::Cut cut);

  format::RecordWriter* writer_ = nullptr;
  bool with_arguments_ = false;
  uint64_t written_events_ = 0;
  CallBudget budget_;
  std::array<format::SyncEvent, SyncRing::kCapacity> events_{};
  std::array<format::BlockingCall, BlockingLog::kCapacity> blocking_calls_{};
  std::array<char, 64> name_{};
};

}  // namespace ptmon::collector
