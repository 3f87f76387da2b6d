#pragma once

#include "common/model/analyzed_run.h"
#include "decoder/decoder.h"

namespace ptmon::locksets {
struct SummariesByBuild;
}

namespace ptmon::localizer {

// A Decoder that also infers what a dump has not recorded. It is for one thread at a time.
class RunReader : public decoder::Decoder {
 public:
  using Decoder::Decoder;

  AnalyzedRun read(const decoder::Dump& dump, const decoder::pt::Limits& limits = {});

  // What is learnt about a binary takes much memory, and a fleet has many builds.
  void forget_builds_but_those_of(const decoder::Dump& dump);

 private:
  std::shared_ptr<locksets::SummariesByBuild> summaries_;
};

}  // namespace ptmon::localizer
