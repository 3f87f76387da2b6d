#include "collector/dump/thread_records.h"

#include "collector/dump/positions.h"
#include "collector/dump/thread_finder.h"

namespace ptmon::collector {

using format::LimitKind;

void ThreadRecords::start(format::RecordWriter& writer, bool with_arguments) {
  writer_ = &writer;
  with_arguments_ = with_arguments;
  written_events_ = 0;
  budget_.start(threads, os::now());
}

void ThreadRecords::write(const ThreadSlot& thread, const format::Registers& position,
                          bool is_central) {
  const format::SyncEvent waiting = thread.wait();
  const uint32_t number = thread.number;
  const bool joins = waiting.op() == format::SyncOp::kJoin;
  writer_->write(
      format::Thread{.registers = position,
                     .start_routine = thread.life.start_routine,
                     .start_argument = thread.life.start_argument,
                     .stack_begin = thread.stack_begin,
                     .stack_anchor = thread.stack_anchor,
                     .started_at = thread.started_at,
                     .ended_at = thread.life.ended_at,
                     .waiting_for = joins ? threads.number_of(waiting.detail()) : waiting.detail(),
                     .waiting_site = thread.call.waiting_site,
                     .number = number,
                     .tid = thread.tid,
                     .routine_ordinal = thread.life.routine_ordinal,
                     .waiting_in = waiting.op()},
      format::bytes_of(thread.is_running() ? thread_name(thread.tid, name_) : ""));

  // The main thread's first events are the allocations that live longest.
  write_calls(thread, number,
              is_central || number == 1 ? CallBudget::Cut() : budget_.cut_for(thread.ring));

  std::span<format::BlockingCall> calls = blocking_calls_;
  const uint64_t lost = thread.blocking.copy(calls);
  if (!calls.empty() && thread.number == number)
    writer_->write(format::BlockingCalls{lost, number}, std::as_bytes(calls));
  if (thread.life.argument_size > 0 && with_arguments_) {
    writer_->write(thread.life.argument_copy,
                   std::span(thread.life.argument_bytes).first(thread.life.argument_size));
  }
}

void ThreadRecords::write_calls(const ThreadSlot& thread, uint32_t number, CallBudget::Cut cut) {
  const auto write_events = [&](uint64_t first, std::span<const format::SyncEvent> events) {
    const format::SyncEvents head{
        .first_sequence = first, .thread = number, .gap_ended_by = thread.ring.observed_by(first)};
    // The slot of an ended thread may have been reused while it was copied.
    if (events.empty() || thread.number != number) return;
    writer_->write(head, std::as_bytes(events));
    written_events_ += events.size();
  };
  const auto first_events = thread.ring.first_events();
  const auto write_first_events = [&](size_t begin, size_t end) {
    for (; begin < end; begin += events_.size()) {
      const size_t size = std::min(end - begin, events_.size());
      std::copy_n(&first_events[begin], size, events_.begin());
      write_events(begin, std::span(events_).first(size));
    }
  };
  write_first_events(0, std::min(cut.begin, first_events.size()));
  write_first_events(cut.end, first_events.size());
  const SyncRing::Copy latest =
      thread.ring.copy_latest(events_, std::max(cut.end, first_events.size()));
  write_events(latest.first_sequence, latest.events);
}

void ThreadRecords::write_untracked(uint32_t number, const format::Registers& position) {
  // glibc puts a thread's descriptor at the top of its stack's block.
  constexpr uintptr_t kLargestStack = uintptr_t{64} << 20;
  const auto descriptor = reinterpret_cast<uintptr_t>(__builtin_thread_pointer());
  const bool is_on_stack = descriptor - position.sp() < kLargestStack;
  const uint32_t tid = os::thread_id();
  writer_->write(format::Thread{.registers = position,
                                .stack_begin = is_on_stack ? position.sp() - kRedZoneBytes : 0,
                                .stack_anchor = is_on_stack ? descriptor : 0,
                                .number = number,
                                .tid = tid},
                 format::bytes_of(thread_name(tid, name_)));
}

void ThreadRecords::finish() {
  if (budget_.is_exceeded() && written_events_ < budget_.wanted()) {
    writer_->write(format::Limit{
        .kind = LimitKind::kCalls, .kept = written_events_, .wanted = budget_.wanted()});
  }
  if (const uint64_t untracked = threads.untracked(); untracked > 0) {
    const uint64_t tracked = threads.created();
    writer_->write(format::Limit{
        .kind = LimitKind::kTrackedThreads, .kept = tracked, .wanted = tracked + untracked});
  }
  if (const uint64_t forgotten = threads.forgotten(); forgotten > 0) {
    uint64_t kept = 0;
    threads.for_each([&](const ThreadSlot& thread) { kept += thread.is_running() ? 0U : 1U; });
    writer_->write(
        format::Limit{.kind = LimitKind::kEndedThreads, .kept = kept, .wanted = kept + forgotten});
  }
}

}  // namespace ptmon::collector
