// Debian's pigz and memcached give the same results, and rotation finds what their threads share.

#include <netinet/in.h>
#include <pwd.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include <atomic>
#include <fstream>
#include <thread>

#include "common/os/syscall.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

std::string some_text(int rows) {
  std::string text;
  for (long row = 0; row < rows; ++row) text += std::to_string(row * 7919 % 1000003) + " row\n";
  return text;
}

class RealPrograms : public SystemTest {
 protected:
  // Works, then dumps, until a dump has a pair.
  static void expect_pairs(const Child& child, const std::function<void()>& work) {
    EXPECT_TRUE(eventually([&] {
      work();
      const TimelineSummary summary = timeline(dump_live(child));
      return summary.planned_watches == 0 && summary.pairs > 0;
    }));
  }
};

class Memcached : public RealPrograms {
 protected:
  explicit Memcached(const std::string& budget = "1")
      : server_({"memcached", "-l", "127.0.0.1", "-p", "-1", "-U", "0", "-t", "4", "-u",
                 getpwuid(geteuid())->pw_name},
                monitored(
                    {{"MEMCACHED_PORT_FILENAME", scratch() / "port"}, {"PTMON_BUDGET", budget}})) {}

  void SetUp() override {
    ASSERT_TRUE(eventually([&] {
      std::string label;
      return static_cast<bool>(std::ifstream(scratch() / "port") >> label >> label >> port_);
    }));
  }

  // Whether every value came back as it was stored.
  bool load(int rounds) const {
    std::atomic<bool> correct = true;
    std::vector<std::jthread> clients(4);
    for (int client = 0; client < std::ssize(clients); ++client) {
      clients[client] = std::jthread([&, client] {
        if (!talk(client, rounds)) correct = false;
      });
    }
    clients.clear();
    return correct;
  }

  Child server_;

 private:
  [[nodiscard]] bool talk(int client, int rounds) const {
    const os::Descriptor connection(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
    const sockaddr_in address{AF_INET, htons(port_), {htonl(INADDR_LOOPBACK)}, {}};
    if (connect(connection.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0)
      return false;
    for (int round = 0; round < rounds; ++round) {
      const std::string key = std::to_string(client * 1000 + round % 1000);
      const std::string value = std::to_string(1'000'000 + round);
      const auto join = [](std::initializer_list<std::string_view> parts) {
        std::string text;
        for (const std::string_view part : parts) text += part;
        return text;
      };
      const std::string request =
          join({"set ", key, " 0 0 7 noreply\r\n", value, "\r\nget ", key, "\r\n"});
      const std::string expected = join({"VALUE ", key, " 0 7\r\n", value, "\r\nEND\r\n"});
      std::string reply(expected.size(), '\0');
      send(connection.get(), request.data(), request.size(), MSG_NOSIGNAL);
      recv(connection.get(), reply.data(), reply.size(), MSG_WAITALL);
      if (reply != expected) return false;
    }
    return true;
  }

  uint16_t port_ = 0;
};

class WatchedPigz : public RealPrograms {};

// On a fast machine, recording memcached's locks takes all of the default budget, and leaves
// nothing for a watch.
class WatchedMemcached : public Memcached {
 protected:
  WatchedMemcached() : Memcached("5") {}
};

TEST_F(RealPrograms, PigzGivesTheSameBytes) {
  std::ofstream(scratch() / "text") << some_text(1'500'000);
  const Command pigz{"pigz", "-p4", "-c", scratch() / "text"};
  const Outcome native = run(pigz);
  ASSERT_EQ(native.status, 0);
  const Outcome outcome = run(pigz, monitored());
  EXPECT_EQ(outcome.status, 0);
  EXPECT_TRUE(outcome.output == native.output);
  EXPECT_TRUE(timeline(dumps("passed").at(0)).ops.contains("wait"));
}

TEST_F(WatchedPigz, ALiveDumpHasPairsWithoutAPlan) {
  SKIP_WITHOUT_WATCHPOINTS();
  const fs::path pipe = scratch() / "pipe";
  ASSERT_EQ(mkfifo(pipe.c_str(), 0600), 0);
  const Child pigz({"sh", "-c", R"(exec pigz -p4 <"$0" >/dev/null)", pipe}, monitored());
  std::ofstream input(pipe);
  const std::string text = some_text(1'000'000);
  expect_pairs(pigz, [&] { input << text << std::flush; });
}

TEST_F(Memcached, AnswersCorrectlyUnderLoadAndAcrossADump) {
  EXPECT_TRUE(load(3000));
  EXPECT_TRUE(timeline(dump_live(server_)).ops.contains("lock"));
  EXPECT_TRUE(load(3000));
}

TEST_F(WatchedMemcached, ALiveDumpHasPairsWithoutAPlan) {
  SKIP_WITHOUT_WATCHPOINTS();
  // Only work refills the budget for a watch, so little of the time may go to reading dumps.
  expect_pairs(server_, [&] { EXPECT_TRUE(load(30'000)); });
}

}  // namespace
}  // namespace ptmon::testing
