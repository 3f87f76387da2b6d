// `ptmon hunt` runs a program again and again under libptmon-lab.so, which lets one thread run at a
// time, until some schedule makes it fail and a slightly different one makes it pass.
//
// 1. Calibrate (hunt_state.h): a native run, a survey for shared sites, and a first trace.
// 2. Search (search.h): each passing trace predicts orders that might fail (lab/predict), and those
//    are forced, the likeliest first. Random schedules (pct.h) fill the other runs.
// 3. Confirm (lab/confirm) a failure, and store its dumps (lab/record) and its replay file.
//
// Only a confirmed bug is reported, so a wrong prediction costs a run and nothing else. All of this
// runs on one thread of the `ptmon` process, which the lab calls the driver.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "lab/launch/runner.h"
#include "lab/predict/code_facts.h"

namespace ptmon::lab {

struct HuntCounts {
  uint64_t elapsed = 0;  // nanoseconds
  uint64_t runs = 0;
  uint64_t predicted = 0;  // runs that forced a predicted order
  uint64_t random = 0;
  uint64_t waiting = 0;  // predicted orders that are yet to be tried
};

// Tells the user how a hunt is getting on.
class Observer {
 public:
  virtual ~Observer() = default;

  virtual void say(std::string_view text) = 0;
  virtual void warn(std::string_view text) = 0;
  // After every run.
  virtual void count(const HuntCounts& counts) = 0;
};

// Times are nanoseconds.
struct HuntOptions {
  Subject subject;
  std::filesystem::path library;
  std::filesystem::path folder;
  uint64_t time = 0;
  std::optional<uint64_t> runs;  // the search begins no attempt after so many
  std::optional<uint64_t> hang;
  uint64_t seed = 0;
  size_t companions = 0;  // how many failing runs to add, and how many passing ones
  CodeFacts::Options facts;
};

struct HuntResult {
  std::optional<std::filesystem::path> proof;  // the failing run's dump, if a bug is confirmed
  HuntCounts counts;
};

// Both throw Interrupted and Error. A program that fails in every order is an error.
HuntResult hunt(const HuntOptions& options, Observer& observer);
// Traces one run, and returns the path of its dump.
std::filesystem::path trace_once(const HuntOptions& options, Observer& observer);

}  // namespace ptmon::lab
