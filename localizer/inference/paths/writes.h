// Finds the writes in one thread's history that can have touched a variable. It lists every store
// in the thread's steps once. For each variable it then compares addresses where both are known,
// and else types and fields.
#pragma once

#include "localizer/inference/paths/cell.h"

namespace ptmon::inference::paths {

// The variable whose writes are looked for. For a container, the cell is all of it.
struct WriteQuery {
  InferredCell cell;
  std::optional<symbols::Variable> type = {};
  x86::Range read = {};  // the part that was read; empty without an address
  uint64_t read_size = 1;
  uint64_t read_by = format::kForever;  // the latest time at which it can have been read
  bool is_on_stack = false;
  ThreadId reader = 0;
  bool is_in_own_frame = false;  // of a function that the reader was running
  int64_t offset = 0;            // in its block, by the rings, by its type or by its instruction
};

struct FoundWrite {
  InferredAccess access;
  Moment moment;
};

class Writes {
 public:
  Writes(const decoder::Snapshot& snapshot, Budget& budget, History& history, Values& values);

  // For each instruction, its last few executions before the read, and its first few after it.
  std::vector<FoundWrite> to(const WriteQuery& query);

  // The field of each store in these steps, except to the stack or a new block. A store without a
  // type gives an empty entry.
  std::vector<std::optional<symbols::Variable>> stored_in(uint32_t first_step, uint32_t last_step);

 private:
  // A store, or a call of a routine such as memcpy.
  struct Writer {
    BlockId block;
    Index index;
    x86::Term pointer;
    uint64_t size = 0;
    std::optional<x86::Value> length = {};
    std::optional<x86::Value> value = {};
    bool is_on_stack = false;
    bool is_in_new_block = false;
    bool is_typed = false;
    std::optional<symbols::Variable> type = {};
    std::map<uint32_t, InferredCell> cells = {};  // by step
  };

  void list_writers(BlockId id);
  const std::optional<symbols::Variable>& type_of(Writer& writer);
  bool has_field(Writer& writer, const WriteQuery& query, uint64_t size);
  const InferredCell& cell_of(Writer& writer, const Moment& moment);
  std::optional<AliasMatch> compare(Writer& writer, const InferredCell& cell,
                                    const WriteQuery& query);
  std::optional<FoundWrite> examine(Writer& writer, const Moment& moment, const WriteQuery& query);
  void add_runs(Writer& writer, const WriteQuery& query, std::vector<FoundWrite>& found);
  void add_frees(const WriteQuery& query, std::vector<FoundWrite>& found);

  const decoder::Snapshot& snapshot_;
  Budget& budget_;
  History& history_;
  Values& values_;
  std::vector<Writer> writers_;  // the latest first
};

}  // namespace ptmon::inference::paths
