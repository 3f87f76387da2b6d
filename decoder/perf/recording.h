// What `perf record` wrote, parsed but not yet joined with any binary.
#pragma once

#include <map>
#include <span>
#include <string>
#include <vector>

#include "decoder/pt/trace.h"

namespace ptmon::decoder::perf {

struct Sample {
  uint64_t time = 0;
  uint64_t instruction = 0;
  uint64_t address = 0;
  uint64_t weight = 0;
  uint64_t data_source = 0;
  uint32_t pid = 0;
  uint32_t tid = 0;
};

struct Recording {
  std::string name;
  pt::Trace trace;              // its mappings name the files as they were recorded
  std::vector<Sample> samples;  // in order of time
  std::map<uint32_t, std::string> thread_names;
  std::map<std::string, format::BuildId> build_ids;
  std::vector<std::string> warnings;  // about what is missing from it
};

// Takes a file or the piped form. Throws Error if nothing in it can be used, and otherwise keeps
// what comes before any damage.
Recording parse_recording(const std::string& name, std::span<const std::byte> contents);

}  // namespace ptmon::decoder::perf
