// A schedule, and nothing else, decides the order of a run's threads.

#include <gtest/gtest.h>

#include <fstream>

#include "lab/launch/runner.h"

namespace ptmon::lab {
namespace {

class Scheduler : public ::testing::Test {
 protected:
  static std::string order_under(const Schedule& schedule, const std::string& way = "freely") {
    Runner runner({.command = {PTMON_BUILD "/tests/subjects/speakers", way}},
                  PTMON_BUILD "/lib/libptmon-lab.so");
    const lab::Run run = runner.run({.schedule = schedule, .keeps_output = true});
    EXPECT_TRUE(run.outcome.passed()) << run.errors;
    std::string order;
    std::ifstream(runner.output()) >> order;
    return order;
  }
};

TEST_F(Scheduler, GoesByAge) {
  EXPECT_EQ(order_under({.policy = Policy::kOldestFirst}), "mabc");
  EXPECT_EQ(order_under({.policy = Policy::kYoungestFirst}), "abcm");
}

TEST_F(Scheduler, GoesByTheSeed) {
  std::set<std::string> orders;
  for (uint64_t seed = 0; seed < 16; ++seed) {
    const Schedule schedule{.policy = Policy::kRandom, .seed = seed};
    const std::string order = order_under(schedule);
    EXPECT_EQ(order_under(schedule), order) << seed;
    orders.insert(order);
  }
  EXPECT_GE(orders.size(), 6U);
}

// The oldest is woken last, and is the slowest to come back.
TEST_F(Scheduler, DoesNotDependOnWhoLeavesTheKernelFirst) {
  EXPECT_EQ(order_under({}, "cues"), "mabc");
}

}  // namespace
}  // namespace ptmon::lab
