// Faults around the monitor. The host goes on, or ends as it would have, and no earlier dump is
// lost.

#include <sys/socket.h>
#include <sys/stat.h>

#include <csignal>
#include <fstream>

#include "tests/support/control_socket.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::HasSubstr;

class Fault : public SystemTest {
 protected:
  void SetUp() override {
    ASSERT_EQ(run({subject("late_config.O2"), "rw"}, monitored()).status, -SIGSEGV);
  }

  void expect_first_dump_whole() const {
    const Report found = report();
    EXPECT_EQ(found.errors, "");
    ASSERT_FALSE(found.findings.empty());
    EXPECT_THAT(found.findings[0].variables, ::testing::Contains("current_config"));
  }

  // gdb starts the program, so that the library is in that alone.
  [[nodiscard]] Outcome debug(const Command& steps, const Command& program) const {
    Command command{"gdb", "-q", "-nx", "-batch", "-ex", "set startup-with-shell off"};
    for (const auto& [name, value] : monitored())
      command.insert(command.end(), {"-ex", ("set environment " + name).append("=" + value)});
    for (const std::string& step : steps) command.insert(command.end(), {"-ex", step});
    command.emplace_back("--args");
    command.insert(command.end(), program.begin(), program.end());
    return run(command);
  }
};
class WatchedFault : public Fault {};

// A small file system of the test's own stands in for the folder, and for the default one.
class Disk : public Fault {
 protected:
  void SetUp() override {
    if (const Outcome trial = run({"unshare", "-rm", "mount", "-t", "tmpfs", "-", scratch()});
        trial.status != 0)
      GTEST_SKIP() << "no mount namespace: " << trial.errors;
    Fault::SetUp();
  }

  void expect_no_change_after(const std::string& spoiling) const {
    const std::string script = R"(
      cd "$1" && mkdir disk && mount -t tmpfs -o size=2m,mode=700 - disk || exit
      cp -p "$PTMON_DIR"/* disk && mkdir disk/default && touch disk/marker || exit
      mount --bind disk/default /var/tmp || exit
      )" + spoiling + R"(
      PTMON_MAX_DUMPS=1 PTMON_DIR=disk LD_PRELOAD=$2 "$3" keeps_errno; echo "healthy $?"
      PTMON_MAX_DUMPS=1 PTMON_DIR=disk LD_PRELOAD=$2 "$4" fault; echo "fault $?"
      find disk -name '*.part'
      cmp "$PTMON_DIR"/*.ptdump disk/late_config*.ptdump && echo whole)";
    const Outcome outcome =
        run({"unshare", "-rm", "sh", "-c", script, "-", scratch(), monitored().at("LD_PRELOAD"),
             subject("habits"), subject("endings")},
            {{"PTMON_DIR", folder()}});
    EXPECT_EQ(outcome.output, "healthy 0\nfault 139\nwhole\n") << outcome.errors;
  }
};

TEST_F(Disk, Full) { expect_no_change_after("cat /dev/zero >disk/marker"); }

TEST_F(Disk, ReadOnly) { expect_no_change_after("mount -o remount,ro disk || exit"); }

TEST_F(Fault, SigkillInTheMiddleOfADump) {
  const Outcome outcome =
      debug({"catch syscall write", "condition 1 $rdx > 1000", "run", "continue", "kill"},
            {subject("endings"), "exit_status"});
  ASSERT_THAT(outcome.output, HasSubstr("killed")) << outcome.errors;
  const auto is_partial = [](const fs::directory_entry& file) {
    return file.path().extension() == ".part" && file.file_size() > 0;
  };
  ASSERT_EQ(std::ranges::count_if(fs::directory_iterator(folder()), is_partial), 1);
  EXPECT_EQ(dumps().size(), 1U);
  expect_first_dump_whole();
  EXPECT_EQ(run({subject("habits"), "keeps_errno"}, monitored()).status, 0);
  EXPECT_EQ(dumps().size(), 2U);
}

TEST_F(WatchedFault, GdbHoldsEveryDebugRegister) {
  SKIP_WITHOUT_WATCHPOINTS();
  ASSERT_EQ(run(pt_localize({"plan", folder()})).status, 0);
  Command steps{"break main", "run"};
  for (const char* offset : {"0", "1", "2", "3"})
    steps.push_back(std::string("watch -l ((long*)&__ehdr_start)[") + offset + "]");
  steps.emplace_back("continue");
  const Outcome outcome = debug(steps, {subject("late_config.O2"), "wr"});
  ASSERT_THAT(outcome.output, HasSubstr("Hardware watchpoint 5")) << outcome.errors;
  EXPECT_THAT(outcome.output, HasSubstr("exited normally")) << outcome.errors;
  EXPECT_THAT(outcome.errors, HasSubstr("another tool holds the debug registers"));
  // The run saw nothing, and must not count as one in which nothing happened.
  EXPECT_EQ(timeline(dumps("passed").at(0)).planned_watches, 0U);
  expect_first_dump_whole();
}

TEST_F(Fault, TheFolderIsUnwritableAfterSetuid) {
  if (geteuid() != 0) GTEST_SKIP() << "only root can become another user";
  Child host({subject("endings"), "fault_after_setuid"}, monitored());
  const pid_t pid = host.pid();
  EXPECT_EQ(host.wait().status, -SIGSEGV);
  EXPECT_EQ(remove_dumps_of("endings", pid, "/var/tmp/ptmon-65534"), 1U);
  expect_first_dump_whole();
}

TEST_F(Fault, ASetUidProgramIgnoresTheVariables) {
  if (geteuid() != 0) GTEST_SKIP() << "only root can make a program of another user";
  const fs::path program = scratch() / "linked";
  fs::copy_file(subject("endings.linked"), program);
  ASSERT_EQ(run({program, "fault"}, {{"PTMON_DIR", folder()}}).status, -SIGSEGV);
  ASSERT_EQ(dumps().size(), 2U) << "the library is not at work";
  // A new group alone makes it a secure program, and leaves it able to write the folder.
  ASSERT_EQ(chown(program.c_str(), 0, 65534), 0);
  ASSERT_EQ(chmod(program.c_str(), 02755), 0);
  if (run({program, "is_secure"}).status != 0) GTEST_SKIP() << "this file system ignores the bit";
  const Outcome outcome = run({program, "fault"}, {{"PTMON_DIR", folder()}, {"PTMON_BUDGET", "x"}});
  EXPECT_EQ(outcome.status, -SIGSEGV);
  EXPECT_EQ(outcome.errors, "");
  EXPECT_EQ(dumps().size(), 2U);
}

TEST_F(Fault, ClientsConnectAndStall) {
  Child service({subject("habits"), "serves"}, monitored());
  dump_live(service);
  const std::string socket_name = control_socket_of(service);
  std::vector<os::Descriptor> stalled;
  stalled.push_back(connect_to(socket_name));
  ASSERT_EQ(send(stalled[0].get(), "P", 1, 0), 1);
  EXPECT_EQ(run(ptmon({"status", std::to_string(service.pid())})).status, 0);

  // More than it serves at a time. It hangs up on each, and then has room again.
  while (stalled.size() < 20) stalled.push_back(connect_to(socket_name));
  for (const os::Descriptor& client : stalled) {
    for (char byte = 0; recv(client.get(), &byte, 1, 0) > 0;) {
    }
  }
  EXPECT_EQ(run(ptmon({"status", std::to_string(service.pid())})).status, 0);

  const os::Descriptor last = connect_to(socket_name);
  EXPECT_EQ(service.wait().status, 0);
  EXPECT_EQ(dumps("passed").size(), 1U);
  expect_first_dump_whole();
}

}  // namespace
}  // namespace ptmon::testing
