// Every rollback that the search accepts must equal a delay: the thread must go on to do exactly
// what it would have done if it had been held at the point until after the late write.
//
// ROLLBACK_PROGRAMS=N checks more programs.

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <gtest/gtest.h>

#include "recovery/search.h"
#include "tests/recovery/rollback/emulator.h"

namespace ptmon::testing {
namespace {

using recovery::Live;
using x86::Lanes;

struct Tally {
  size_t failures = 0;
  size_t rollbacks = 0;
  size_t into_callers = 0;
  size_t with_loops = 0;
  size_t with_restored_slots = 0;
  size_t with_checkpoints = 0;
  std::string wrong;  // the first that differs from a delay
};

class Checker {
 public:
  explicit Checker(recovery::Search::LivenessRule rule = nullptr,
                   Program::Disguise disguise = Program::Disguise::kNone)
      : disguise_(disguise) {
    search_->distort_liveness(rule);
  }

  Tally check(uint32_t programs) {
    for (uint32_t seed = 0; seed < programs && tally_.wrong.empty(); ++seed) check_one(seed);
    return tally_;
  }

 private:
  // As fix mode would: a checkpoint at the point that the code alone suggests.
  bool find_with_checkpoint(recovery::Site site) {
    site.checkpoint = recovery::Site::kAnywhere;
    if (!search_->find(site, nullptr, region_).accepts()) return false;
    site.checkpoint = region_.point;
    thread_->run_to_passage(site.checkpoint, thread_->passages_of(site.checkpoint));
    thread_->checkpoint = thread_->current_registers();
    thread_->run_to_failure();
    return search_->find(site, &*thread_, region_).accepts();
  }

  void check_one(uint32_t seed) {
    // Unicorn keeps all the code that it has translated, and does not survive a full buffer.
    constexpr uint32_t kProgramsPerEmulator = 2000;
    if (seed % kProgramsPerEmulator == 0) thread_.emplace();
    Program program = generate_program(seed);
    program.disguise = disguise_;
    thread_->load_program(program, seed);
    const auto site = thread_->run_to_failure();
    if (!site) return;
    ++tally_.failures;
    search_->start(program);
    if (!search_->find(*site, &*thread_, region_).accepts() && !find_with_checkpoint(*site)) return;

    recovery::Rollback rollback;
    ASSERT_TRUE(rollback.prepare(region_, *thread_));
    ++tally_.rollbacks;
    tally_.into_callers += region_.callers > 0 ? 1 : 0;
    tally_.with_loops += region_.has_loop ? 1 : 0;
    tally_.with_restored_slots += rollback.stores.empty() ? 0 : 1;
    tally_.with_checkpoints += region_.needs_checkpoint ? 1 : 0;

    const size_t passages = thread_->passages_of(region_.point);
    thread_->apply(rollback);
    const std::vector<uint64_t> rolled_back = thread_->finish();
    thread_->run_to_passage(region_.point, passages);
    const std::vector<uint64_t> delayed = thread_->finish();
    if (passages > 0 && delayed == rolled_back) return;
    tally_.wrong =
        fmt::format("program {}: from {:x} back to {:x}\nrolled back: {:x}\ndelayed:     {:x}\n{}",
                    seed, region_.site, region_.point, fmt::join(rolled_back, " "),
                    fmt::join(delayed, " "), program.listing());
  }

  Program::Disguise disguise_;
  std::unique_ptr<recovery::Search> search_ = std::make_unique<recovery::Search>();
  recovery::Region region_;
  std::optional<Emulator> thread_;
  Tally tally_;
};

TEST(Rollback, EqualsADelay) {
  const char* setting = std::getenv("ROLLBACK_PROGRAMS");
  const auto programs = static_cast<uint32_t>(setting != nullptr ? std::stoul(setting) : 5000);
  const Tally tally = Checker().check(programs);
  ASSERT_TRUE(tally.wrong.empty()) << tally.wrong;
  fmt::print(
      "{} failures, {} rollbacks: {} into callers, {} with loops, {} with restored slots, {} with "
      "checkpoints\n",
      tally.failures, tally.rollbacks, tally.into_callers, tally.with_loops,
      tally.with_restored_slots, tally.with_checkpoints);
  // Refusing everything would be sound too.
  EXPECT_GT(tally.rollbacks, programs / 3);
  EXPECT_GT(std::min({tally.into_callers, tally.with_loops, tally.with_restored_slots,
                      tally.with_checkpoints}),
            programs / 500);
}

TEST(Rollback, TrustingTheAbiOfAnImportIsCaught) {
  EXPECT_NE(Checker(nullptr, Program::Disguise::kImports).check(20'000).wrong, "");
}

TEST(Rollback, TrustingTheAbiBehindAPointerIsCaught) {
  EXPECT_NE(Checker(nullptr, Program::Disguise::kPointers).check(20'000).wrong, "");
}

struct BrokenRule {
  std::string name;
  recovery::Search::LivenessRule rule;
};

void PrintTo(const BrokenRule& broken, std::ostream* out) {
  *out << broken.name;
}  // NOLINT: GoogleTest's name

class BrokenLiveness : public ::testing::TestWithParam<BrokenRule> {};

TEST_P(BrokenLiveness, IsCaught) { EXPECT_NE(Checker(GetParam().rule).check(20'000).wrong, ""); }

INSTANTIATE_TEST_SUITE_P(
    Rollback, BrokenLiveness,
    ::testing::Values(BrokenRule{"FlagsAreNeverLive",
                                 [](Live& live) { live.read.lanes -= Lanes::flags(); }},
                      BrokenRule{"SlotsAreNeverLive", [](Live& live) { live.read.bytes = {}; }},
                      BrokenRule{"NothingIsPassedOn", [](Live& live) { live.passed = {}; }},
                      BrokenRule{"AScalarWriteKillsAVector",
                                 [](Live& live) {
                                   live.read.lanes -= Lanes::vectors(16, 0xc);
                                   live.passed -= Lanes::vectors(16, 0xc);
                                 }},
                      BrokenRule{"AByteWriteKillsARegister",
                                 [](Live& live) {
                                   for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
                                     if ((live.read.lanes.parts_of(reg) & 1) == 0)
                                       live.read.lanes -= Lanes::general(reg);
                                   }
                                 }}),
    ::testing::PrintToStringParamName());

}  // namespace
}  // namespace ptmon::testing
