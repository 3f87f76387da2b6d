// Bug explanation patterns: macro patterns that are frequent in failing traces, rarer in passing
// ones, and held together by dependences.
#pragma once

#include "localizer/methods/patterns/encoding.h"

namespace ptmon::localizer::patterns {

// A group: all macro patterns that contain one set of dependences.
struct Explanation {
  size_t trace = 0;                       // the first failing one that has it
  std::vector<EncodedTrace::Edge> edges;  // an instance there
  Support support;
};

struct Mined {
  std::vector<Explanation> explanations;  // by relative support, then by support
  size_t threshold = 0;                   // in failing traces
};

// Lowers the threshold for as long as a rarer pattern could tell failing from passing traces
// better.
Mined mine_explanations(const AccessTraces& traces, const Encoding& encoding);

}  // namespace ptmon::localizer::patterns
