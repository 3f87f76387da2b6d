// Finds, in one thread's history, the writes that can have touched a variable.
#pragma once

#include "localizer/inference/paths/cell.h"

namespace ptmon::inference::paths {

// What is looked for. For a container, the cell is all of it, and `read` the part that was read.
struct Wanted {
  Cell cell;
  std::optional<symbols::Variable> type;
  x86::Range read;
  uint64_t read_size = 0;
  uint64_t read_by = 0;  // the time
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

  // Of each instruction, the last few runs before the read, and the first after it.
  std::vector<FoundWrite> to(const Wanted& wanted);

  // The field of each store in these steps that is not to the stack. Nothing for one without a
  // type.
  std::vector<std::optional<symbols::Variable>> stored_in(uint32_t first_step, uint32_t last_step);

 private:
  // An instruction, or a routine that it calls.
  struct Writer {
    PieceId piece;
    Index index;
    x86::Term pointer;
    uint64_t size = 0;
    std::optional<x86::Value> length = {};
    std::optional<x86::Value> value = {};
    bool is_on_stack = false;
    bool is_in_new_block = false;
    bool is_typed = false;
    std::optional<symbols::Variable> type = {};
    std::map<uint32_t, Cell> cells = {};  // by step
  };

  void list_writers(PieceId id);
  const std::optional<symbols::Variable>& type_of(Writer& writer);
  bool has_field(Writer& writer, const Wanted& wanted, uint64_t size);
  const Cell& cell_of(Writer& writer, const Moment& moment);
  std::optional<Match> compare(Writer& writer, const Cell& cell, const Wanted& wanted);
  std::optional<FoundWrite> examine(Writer& writer, const Moment& moment, const Wanted& wanted);
  void add_runs(Writer& writer, const Wanted& wanted, std::vector<FoundWrite>& found);
  void add_frees(const Wanted& wanted, std::vector<FoundWrite>& found);

  const decoder::Snapshot& snapshot_;
  Budget& budget_;
  History& history_;
  Values& values_;
  std::vector<Writer> writers_;  // the latest first
};

}  // namespace ptmon::inference::paths
