// A plan's probes in running programs: they come and go without a restart, and change no result.

#include <nlohmann/json.hpp>

#include "common/format/plan.h"
#include "decoder/dump/dump.h"
#include "tests/support/bugs.h"
#include "tests/support/control_socket.h"

namespace ptmon::testing {
namespace {

using ::testing::HasSubstr;

class PlanProbes : public SystemTest {
 protected:
  [[nodiscard]] fs::path plan_file() const { return fs::path(folder()) / format::kPlanFileName; }

  void plan(const std::string& variable) {
    const Outcome outcome = run(pt_localize({"plan", folder(), "--variable", variable}));
    ASSERT_EQ(outcome.status, 0) << outcome.errors;
  }

  // Asking for the status makes the process look at its plan at once.
  static decoder::PlanProbes probes_of(const std::string& socket_name) {
    const os::Descriptor client = connect_to(socket_name);
    const format::Request request{.command = format::Command::kStatus};
    send(client.get(), &request, sizeof request, MSG_NOSIGNAL);
    std::string reply;
    std::array<char, 4096> buffer{};
    for (ssize_t size = 0; (size = read(client.get(), buffer.data(), buffer.size())) > 0;)
      reply.append(buffer.data(), static_cast<size_t>(size));
    decoder::PlanProbes probes;
    format::RecordReader reader(format::kReplyMagic, format::bytes_of(reply));
    while (const auto record = reader.next()) probes.add(*record);
    return probes;
  }

  static uint32_t coverage_of(const decoder::PlanProbes& probes) {
    return probes.status.value_or(format::ProbeStatus()).coverage;
  }

  static void command(const Child& shop, const std::string& letters) {
    const size_t done = shop.output().size();
    shop.send(letters);
    ASSERT_TRUE(eventually([&] { return shop.output().size() == done + letters.size(); }));
  }

  // Of the suspects. A healthy process has no finding.
  std::set<int> suspected_lines() {
    const auto json =
        nlohmann::json::parse(run(pt_localize({folder(), "--format", "json"})).output);
    EXPECT_TRUE(json.at("findings").empty());
    std::set<int> lines;
    for (const auto& suspect : json.at("suspects")) {
      for (const auto& access : suspect.at("accesses")) lines.insert(access.at("line").get<int>());
    }
    return lines;
  }
};

TEST_F(PlanProbes, AreArmedAndDroppedTenThousandTimesUnderThreadsThatThrowSignalAndFork) {
  Child service({subject("churn")}, monitored({{"PTMON_PLAN_BUDGET", "100"},
                                               {"PTMON_SOURCES", "probe,sync"},
                                               {"PTMON_MAX_DUMPS", "4"}}));
  dump_live(service);
  const std::array plans{scratch() / "balance", scratch() / "visits"};
  for (const fs::path& saved : plans) {
    plan("Account::" + saved.filename().string());
    fs::rename(plan_file(), saved);
  }
  const std::string socket_name = control_socket_of(service);
  for (size_t round = 0; round < 10'000; ++round) {
    fs::create_hard_link(plans[round % 2], plan_file());
    // A fork keeps the library from patching for a moment.
    ASSERT_TRUE(eventually([&] { return coverage_of(probes_of(socket_name)) > 0; })) << round;
    fs::remove(plan_file());
    ASSERT_TRUE(eventually([&] { return coverage_of(probes_of(socket_name)) == 0; })) << round;
  }
  const decoder::PlanProbes probes = probes_of(socket_name);
  EXPECT_GT(probes.status.value_or(format::ProbeStatus()).accesses, 0U);
  const Outcome outcome = service.wait();
  EXPECT_EQ(outcome.status, 0);
  EXPECT_EQ(outcome.output, "all is well\n");
}

TEST_F(PlanProbes, ARunningProcessTakesUpAPlanUnaskedAndShowsItsUnlockedConflicts) {
  Child shop({subject("shop")}, monitored({{"PTMON_SOURCES", "probe,sync"}}));
  dump_live(shop);
  plan("item::stock");
  // A patched page of code has no file behind it.
  ASSERT_TRUE(eventually([&] {
    std::ifstream maps("/proc/" + std::to_string(shop.pid()) + "/maps");
    for (std::string line; std::getline(maps, line);) {
      if (line.find("r-xp") != line.npos && line.find_first_of("/[") == line.npos) return true;
    }
    return false;
  }));
  const std::string status = run(ptmon({"status", std::to_string(shop.pid())})).output;
  EXPECT_THAT(status, HasSubstr("item::stock"));
  command(shop, "rsrs");
  dump_live(shop);
  EXPECT_EQ(suspected_lines(), racy_lines("planned/shop.c"));
}

TEST_F(PlanProbes, AFieldThatIsAlwaysLockedHasNoSuspects) {
  ASSERT_EQ(run({subject("shop")}, monitored()).status, 0);
  plan("item::sold");
  Child shop({subject("shop")}, monitored());
  command(shop, "rsrs");
  EXPECT_FALSE(decoder::read_dump(dump_live(shop)).probes.pairs.empty());
  EXPECT_THAT(suspected_lines(), ::testing::IsEmpty());
}

TEST_F(PlanProbes, AFieldThatIsTooHotIsCoveredInFewerObjects) {
  ASSERT_EQ(run({subject("shop")}, monitored()).status, 0);
  plan("item::stock");
  Child shop({subject("shop")}, monitored({{"PTMON_PLAN_BUDGET", "0.01"}}));
  command(shop, "r");
  EXPECT_TRUE(eventually([&] {
    command(shop, "h");
    const auto status = probes_of(control_socket_of(shop)).status;
    return status && status->least_coverage < format::kFullCoverage;
  }));
}

TEST_F(PlanProbes, AnAccessThatAWatchpointCatchesTooIsOneEvent) {
  SKIP_WITHOUT_WATCHPOINTS();
  run({subject("late_config.O2"), "rw"}, monitored({{"PTMON_RECOVER", "off"}}));
  ASSERT_THAT(run(pt_localize({"plan", folder()})).output, HasSubstr("current_config, by probes"));
  ASSERT_EQ(run({subject("late_config.O2"), "wr"}, monitored()).status, 0);
  const fs::path dump = dumps("passed").at(0);
  ASSERT_GT(timeline(dump).hits, 0U);
  const auto json =
      nlohmann::json::parse(run(pt_localize({"timeline", dump, "--format", "json"})).output);
  std::vector<std::string> ops;
  for (const auto& event : json.at("events")) {
    if (event.at("object") == "current_config") ops.push_back(event.at("op"));
  }
  EXPECT_THAT(ops, ::testing::ElementsAre("write", "read"));
}

TEST_F(PlanProbes, AnUnknownVariableIsAnErrorThatSuggestsOneAndLeavesThePlan) {
  ASSERT_EQ(run({subject("shop")}, monitored()).status, 0);
  plan("item::stock");
  const auto size = fs::file_size(plan_file());
  const Outcome outcome = run(pt_localize({"plan", folder(), "--variable", "stock"}));
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.errors, HasSubstr("item::stock"));
  EXPECT_EQ(fs::file_size(plan_file()), size);
}

TEST_F(PlanProbes, StayInWhenALateFilterForbidsTakingThemOut) {
  ASSERT_EQ(run({subject("patched_habits"), "plain"}, monitored()).status, 0);
  plan("counter");
  Child service({subject("patched_habits"), "late_filter"}, monitored());
  ASSERT_TRUE(eventually([&] { return service.output() == "confined\n"; }));
  fs::remove(plan_file());
  run(ptmon({"status", std::to_string(service.pid())}));
  EXPECT_EQ(service.wait().output, "confined\n2\n");
}

TEST_F(PlanProbes, LeaveOutCodeThatTheHostHasMadeWritable) {
  ASSERT_EQ(run({subject("patched_habits"), "plain"}, monitored()).status, 0);
  plan("counter");
  fs::remove(dumps().at(0));
  EXPECT_EQ(run({subject("patched_habits"), "writable_code"}, monitored()).output, "1\n");
  EXPECT_FALSE(decoder::read_dump(dumps().at(0)).probes.refused.empty());
}

class PatchedHabit : public PlanProbes, public ::testing::WithParamInterface<std::string> {};

TEST_P(PatchedHabit, HasTheSameResultUnderProbes) {
  const Command habit{subject("patched_habits"), GetParam(), subject("libtally.so")};
  const Outcome native = run(habit);
  ASSERT_EQ(native.status, 0);
  const bool is_reloading = GetParam() == "reloading";
  const Environment environment = monitored({{"PTMON_PLAN_BUDGET", "100"}});
  ASSERT_EQ(run(is_reloading ? habit : Command{habit[0], "plain"}, environment).status, 0);
  const Outcome planned =
      run(pt_localize({"plan", folder(), "--variable", "counter", "--variable", "guarded",
                       "--variable", is_reloading ? "tally" : "counter"}));
  ASSERT_EQ(planned.status, 0) << planned.errors;
  fs::remove(dumps().at(0));

  const Outcome probed = run(habit, environment);
  EXPECT_EQ(probed.status, 0) << probed.errors;
  EXPECT_EQ(probed.output, native.output);
  // The strict mode turns the monitor off, so it leaves no dump.
  if (GetParam() != "strict_mode") {
    EXPECT_FALSE(decoder::read_dump(dumps().at(0)).probes.trails.empty());
  }
}

INSTANTIATE_TEST_SUITE_P(PlanProbes, PatchedHabit,
                         ::testing::Values("jump_table", "cancellation", "coroutine",
                                           "repaired_fault", "thrown_fault", "reloading",
                                           "strict_mode"),
                         name_of_case);

}  // namespace
}  // namespace ptmon::testing
