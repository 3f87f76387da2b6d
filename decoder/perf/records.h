// Builds a Recording from its records, in whatever order they come.
#pragma once

#include <set>

#include "decoder/perf/fields.h"
#include "decoder/perf/record_types.h"

namespace ptmon::decoder::perf {

class Records {
 public:
  explicit Records(Recording& recording) : recording_(recording) {}

  Events events;

  // `attached` is the trace that follows a kAuxTrace record.
  void add(const perf_event_header& header, Bytes body, Bytes attached = {});
  void add_feature(uint64_t feature, Bytes contents);
  void finish();

 private:
  struct Change {
    enum Kind { kMap, kFork, kExec } kind;
    uint32_t pid;
    uint32_t parent;
    pt::Mapping mapping;  // has the time of every kind
  };
  struct AuxChunk {
    Bytes bytes;
    uint64_t offset;
    uint64_t reference;
    uint32_t tid;
    uint32_t cpu;
  };

  void add_mapping(const perf_event_header& header, Bytes body);
  void add_task(const perf_event_header& header, Bytes body);
  void add_switch(const perf_event_header& header, Bytes body);
  void add_build_id(const perf_event_header& header, Bytes body);
  void add_kernel_record(const perf_event_header& header, Bytes body);
  void replay_changes();
  void describe_trace();
  void join_chunks(const std::vector<AuxChunk>& chunks);

  Recording& recording_;
  std::vector<Change> changes_;
  std::map<uint32_t, std::vector<AuxChunk>> chunks_;  // by ring
  std::set<uint64_t> truncated_at_;
  std::optional<std::array<uint64_t, kPtInfoWords>> pt_info_;
  uint64_t lost_records_ = 0;
};

}  // namespace ptmon::decoder::perf
