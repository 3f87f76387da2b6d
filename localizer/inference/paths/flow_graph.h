// The ways that one thread could go through the program, across calls. Each call has a copy of its
// callee, so a place in the graph also tells the stack. It grows as far as it is followed.
#pragma once

#include <deque>
#include <map>
#include <vector>

#include "analysis/x86/activation.h"
#include "localizer/inference/paths/budget.h"
#include "localizer/inference/paths/recorded_imports.h"

namespace ptmon::inference::paths {

using PieceId = uint32_t;
using Index = x86::Function::Index;

// Instructions that always run together. Only the last can be a call or a branch.
struct Piece {
  x86::Activation* activation = nullptr;  // null for a mere junction
  Index first = 0;
  Index last = 0;
  std::string_view import = {};
  // What a record of its call would name, which after tail calls is a caller's. 0 for the runtime.
  uint64_t return_address = 0;
  CallKinds kind = 0;
  bool calls = false;
  bool is_opaque = false;  // its call may go to code that the graph lacks
  bool is_expanded = false;
  std::vector<PieceId> next = {};
};

class FlowGraph {
 public:
  // The runtime before the thread's routine, and after it.
  static constexpr PieceId kStart = 0;
  static constexpr PieceId kEnd = 1;

  FlowGraph(x86::Activations& activations, Budget& budget);

  [[nodiscard]] const Piece& operator[](PieceId id) const { return pieces_[id]; }
  [[nodiscard]] size_t size() const { return pieces_.size(); }

  // Beyond so many pieces, further callees stay opaque.
  void allow_growth_to(size_t size) { most_pieces_ = size; }
  const std::vector<PieceId>& next(PieceId id);

  // Makes it the thread's routine, or something that a piece calls.
  void set_routine(x86::Activation& routine);
  void attach(x86::Activation& callee, PieceId caller);

  // What the piece calls, however large the graph is. With `entry`, as if it called that.
  x86::Activation* descend(PieceId caller, const std::optional<x86::Point>& entry = std::nullopt);

  [[nodiscard]] bool contains(const x86::Activation& activation) const {
    return frames_.contains(&activation);
  }
  PieceId piece_at(x86::Activation& activation, Index index);
  PieceId entry_of(x86::Activation& activation);
  [[nodiscard]] std::vector<x86::Activation*> activations_of(const x86::Function& function) const;

  // The calls that lead there, innermost first.
  [[nodiscard]] std::vector<x86::Point> callers_of(const x86::Activation& activation) const;

  // The innermost call around a piece whose target is only a guess, or null.
  [[nodiscard]] const x86::Activation* guess_around(PieceId id) const;
  [[nodiscard]] bool lies_in(PieceId id, const x86::Activation& outer) const;

 private:
  struct Frame {
    PieceId caller;
    PieceId exit;
    std::map<Index, PieceId> pieces;
  };

  PieceId add_junction();
  void link(PieceId from, PieceId to);
  void link_return(PieceId from, PieceId call);
  void enter(PieceId caller, x86::Activation& callee);
  void expand_call(PieceId id);

  x86::Activations& activations_;
  Budget& budget_;
  std::set<const x86::Activation*> guessed_;
  std::deque<Piece> pieces_;
  std::map<const x86::Activation*, Frame> frames_;
  std::multimap<const x86::Function*, x86::Activation*> by_function_;
  std::map<std::pair<PieceId, const x86::Function*>, x86::Activation*> callees_;
  size_t most_pieces_ = 0;
};

}  // namespace ptmon::inference::paths
