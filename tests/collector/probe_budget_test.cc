#include "collector/probes/probe_budget.h"

#include <gmock/gmock.h>

#include "common/os/syscall.h"
#include "tests/support/property.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kStep = 200 * os::kMillisecond;
constexpr uint32_t kTwoPercent = 20'000;

// One step of a host on one core. The costs are parts per million of it, at full coverage.
uint64_t spend(ProbeBudget& budget, uint64_t fixed_ppm, uint64_t recording_ppm) {
  const ProbeUsage usage{
      kStep, budget.coverage() > 0 ? kStep / 1'000'000 * fixed_ppm : 0,
      kStep / 1'000'000 * recording_ppm * budget.coverage() / format::kFullCoverage};
  budget.update(usage);
  return usage.fixed_cost + usage.recording_cost;
}

TEST(ProbeBudget, NoLoadSpendsMoreThanTheBudgetAndItsBurst) {
  testing::expect_property([] {
    constexpr uint64_t kSteps = 10'000;
    const auto fixed = *rc::gen::inRange<uint64_t>(0, 200'000);
    const auto recording = *rc::gen::inRange<uint64_t>(0, 800'000);
    ProbeBudget budget(kTwoPercent);
    uint64_t spent = 0;
    for (uint64_t step = 0; step < kSteps; ++step) spent += spend(budget, fixed, recording);
    RC_ASSERT(spent <= (kSteps * kStep + ProbeBudget::kBurstSeconds * os::kSecond) / 50 + kStep);
  });
}

TEST(ProbeBudget, WhatItCanPayForIsCoveredWholly) {
  ProbeBudget budget(kTwoPercent);
  for (int step = 0; step < 10'000; ++step) {
    spend(budget, 5'000, 14'000);
    ASSERT_EQ(budget.coverage(), format::kFullCoverage);
  }
}

TEST(ProbeBudget, AHotFieldIsSampledWithoutAPauseAndCoveredAgainOnceItCools) {
  ProbeBudget budget(kTwoPercent);
  for (int step = 0; step < 10'000; ++step) {
    spend(budget, 5'000, 200'000);
    ASSERT_GT(budget.coverage(), 0U);
  }
  EXPECT_LE(budget.coverage(), format::kFullCoverage / 8);
  for (int step = 0; step < 1'000; ++step) spend(budget, 0, 0);
  EXPECT_EQ(budget.coverage(), format::kFullCoverage);
}

TEST(ProbeBudget, OneCostlyStepDoesNotLowerTheCoverageForLong) {
  ProbeBudget budget(kTwoPercent);
  while (budget.coverage() == format::kFullCoverage) spend(budget, 2'000, 80'000);
  const uint32_t settled = budget.coverage();
  spend(budget, 2'000, 3'000'000);
  for (int step = 0; step < 100; ++step) spend(budget, 2'000, 80'000);
  EXPECT_EQ(budget.coverage(), settled);
}

}  // namespace
}  // namespace ptmon::collector
