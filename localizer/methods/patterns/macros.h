// Shortens traces for mining. A macro is a stretch of one thread's events, and an abstract event is
// a class of macros that have events in common.
#pragma once

#include <span>

#include "localizer/methods/patterns/sequences.h"

namespace ptmon::localizer::patterns {

using MacroId = uint32_t;

struct ThreadedTrace {
  Sequence events;
  std::vector<uint32_t> threads;  // one for each event
};

struct MacroTraces {
  std::vector<Sequence> macros;              // none contains another
  std::vector<Symbol> abstraction;           // by macro
  std::vector<std::vector<MacroId>> traces;  // each spells out its original

  // So many macros begin and end every trace alike, and so explain nothing.
  size_t common_prefix = 0;
  size_t common_suffix = 0;

  [[nodiscard]] Sequence abstract(std::span<const MacroId> trace) const;
  [[nodiscard]] std::span<const MacroId> deviating_part(size_t trace) const {
    return std::span(traces[trace])
        .subspan(common_prefix, traces[trace].size() - common_prefix - common_suffix);
  }
};

// Cuts at every switch of thread, and then cuts each macro around any shorter one inside it.
MacroTraces derive_macros(const std::vector<ThreadedTrace>& traces);

}  // namespace ptmon::localizer::patterns
