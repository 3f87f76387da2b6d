// The reads of a backward slice, gathered by the variable that they read.
#pragma once

#include "analysis/x86/slicer.h"
#include "localizer/inference/paths/threads.h"

namespace ptmon::inference::paths {

// How far the reads of a slice already are from the failure when it begins.
struct SliceStart {
  unsigned distance = 0;
  x86::Route route = {};
  uint8_t copies = 0;
  bool is_at_free = false;  // it begins at the free of a block that the failing thread then used
};

// The thread whose past a slice goes through, and the moment that it goes back from.
struct SlicedThread {
  ThreadModel* model = nullptr;  // null for code that no thread is known to have run
  Moment from = {};
};

struct VariableSearch {
  // Its `reads` are only those that lie in some thread's reconstructed past.
  SliceVariable variable;
  // Every read in the slice. A plan needs them all, since the next failure may take another path.
  std::vector<FailureRead> all_reads;
  WriteQuery query;
  x86::Point reader;
  std::vector<FoundWrite> writes = {};
  bool is_searched = false;

  [[nodiscard]] unsigned distance() const;
  // Null if no thread has made any of its reads.
  [[nodiscard]] const InferredRead* nearest() const;
};

class VariableSearches {
 public:
  // `recorded` has whatever a trace or a watchpoint saw.
  VariableSearches(decoder::Snapshot& snapshot, const Timeline& recorded)
      : snapshot_(snapshot), recorded_(recorded) {}

  void add(const x86::SlicedRead& sliced, const SlicedThread& thread, const SliceStart& start);

  // The access at which the thread has faulted, in a block that the rings know.
  void add_fault(const x86::Point& point, std::span<const x86::Frame> frames, ThreadId thread,
                 ThreadModel* model);

  // Sets InferredRead::leaves_object_unclaimed for the reads of one thread.
  void find_unclaimed_objects(ThreadModel& model);

  [[nodiscard]] std::deque<VariableSearch>& all() { return all_; }

 private:
  WriteQuery query_for(const x86::SlicedRead& sliced, ThreadModel* model,
                       const std::optional<Moment>& moment, const InferredRead* read);
  FailureRead describe(const x86::SlicedRead& sliced, std::optional<uint64_t> address);
  void insert(std::optional<InferredRead> read, FailureRead planned, WriteQuery query,
              const x86::Point& reader);

  decoder::Snapshot& snapshot_;
  const Timeline& recorded_;
  std::deque<VariableSearch> all_;
};

}  // namespace ptmon::inference::paths
