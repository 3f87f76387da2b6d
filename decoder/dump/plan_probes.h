// The records that a plan's probes have left in a dump, or in a reply to `ptmon status`.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "common/format/probes.h"
#include "common/format/record_reader.h"

namespace ptmon::decoder {

struct PlanProbes {
  struct Site {
    format::ProbeSite head;
    std::string variable;
  };
  struct Context {
    format::ProbeContext head;
    std::vector<std::byte> stack;
  };
  struct Trail {
    format::ProbeTrail head;
    std::vector<format::ProbeRecord> records;
  };

  std::optional<format::ProbeStatus> status;
  std::map<uint16_t, Site> sites;  // by id
  std::vector<Site> refused;
  std::map<uint16_t, Context> contexts;
  std::vector<Trail> trails;
  std::vector<format::ProbePair> pairs;
  std::map<uint64_t, format::WriterEntry> last_writers;  // by tag

  // It ignores records of other types.
  void add(const format::Record& record);

  // Null if the dump lacks it.
  [[nodiscard]] const Site* site_of(uint16_t context) const;
  [[nodiscard]] uint64_t time_of(uint64_t ticks) const;
};

}  // namespace ptmon::decoder
