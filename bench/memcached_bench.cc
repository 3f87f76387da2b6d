// memcached on loopback over all cores: throughput, latency and CPU time under each tool.
//
// A machine drifts by more than the monitor costs. So all servers are up at once, and the clients
// move to the next one every 50 ms. Where a server's memory happens to lie matters too, so that is
// repeated with new ones.
//
// With `--plan`, it compares a plan on item::refcount with the monitor alone. The first memcached
// on the PATH must then have debug information.

#include <fmt/core.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <pwd.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#include <deque>
#include <fstream>
#include <future>
#include <numeric>
#include <random>

#include "bench/tools.h"
#include "common/os/syscall.h"

namespace ptmon::bench {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using Microseconds = std::chrono::duration<double, std::micro>;

constexpr int kSessions = 15;
constexpr int kClients = 4;
constexpr unsigned kKeys = 1000;
constexpr auto kSlice = 50ms;
constexpr auto kWarmUp = 8s;  // the monitor earns its first watchpoints about then
constexpr auto kMeasured = 12s;

class Connection {
 public:
  explicit Connection(uint16_t port) : socket_(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
    const sockaddr_in address{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
    const int on = 1;
    setsockopt(socket_.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (connect(socket_.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0)
      throw std::runtime_error("memcached takes no connection");
  }

  std::string ask(const std::string& request, std::string_view last_line) const {
    send(socket_.get(), request.data(), request.size(), MSG_NOSIGNAL);
    std::string reply;
    for (std::array<char, 512> buffer{}; !reply.ends_with(last_line);) {
      const ssize_t size = recv(socket_.get(), buffer.data(), buffer.size(), 0);
      if (size <= 0) throw std::runtime_error("memcached has hung up");
      reply.append(buffer.data(), static_cast<size_t>(size));
    }
    return reply;
  }

 private:
  os::Descriptor socket_;
};

class Server {
 public:
  Server(const Tool& tool, const fs::path& port_file)
      : child_(tool.around({"memcached", "-l", "127.0.0.1", "-p", "-1", "-U", "0", "-t", "4", "-u",
                            getpwuid(geteuid())->pw_name}),
               naming(port_file, tool.environment)) {
    std::string label;
    testing::eventually([&] {
      return child_.has_ended() || (std::ifstream(port_file) >> label >> label >> port_).good();
    });
    if (port_ == 0) throw std::runtime_error(tool.name + ": no memcached: " + child_.errors());
    fs::remove(port_file);
  }

  [[nodiscard]] uint16_t port() const { return port_; }

  // Returns the output.
  std::string ask_ptmon(const std::string& command) const {
    return checked(testing::run({kPtmon, command, std::to_string(child_.pid())}), "ptmon").output;
  }

  [[nodiscard]] double cpu_seconds() const {
    const std::string stats = Connection(port_).ask("stats\r\n", "END\r\n");
    const auto field = [&](std::string_view name) {
      return std::stod(stats.substr(stats.find(name) + name.size()));
    };
    return field("rusage_user") + field("rusage_system");
  }

 private:
  static testing::Environment naming(const fs::path& port_file, testing::Environment environment) {
    environment["MEMCACHED_PORT_FILENAME"] = port_file;
    return environment;
  }

  testing::Child child_;
  uint16_t port_ = 0;
};

// Microseconds of each request, by server.
using Latencies = std::vector<std::vector<double>>;

// One request at a time, of which a tenth are writes. `turns` has the server for each slice.
Latencies run_client(const std::deque<Server>& servers, const std::vector<size_t>& turns,
                     Clock::time_point start, unsigned seed) {
  std::deque<Connection> connections;
  for (const Server& server : servers) connections.emplace_back(server.port());
  Latencies latencies(servers.size());
  std::mt19937 random(seed);
  for (;;) {
    const Clock::time_point sent = Clock::now();
    const auto slice = static_cast<size_t>((sent - start) / kSlice);
    if (slice >= turns.size()) return latencies;
    const Connection& connection = connections[turns[slice]];
    if (const auto key = random() % kKeys; random() % 10 == 0) {
      connection.ask(fmt::format("set k{} 0 0 100\r\n{:100}\r\n", key, key), "STORED\r\n");
    } else {
      connection.ask(fmt::format("get k{}\r\n", key), "END\r\n");
    }
    latencies[turns[slice]].push_back(Microseconds(Clock::now() - sent).count());
  }
}

// Each server has as many turns, in an order that favours none.
Latencies load(const std::deque<Server>& servers, std::chrono::seconds time, std::mt19937& random) {
  std::vector<size_t> round(servers.size());
  std::iota(round.begin(), round.end(), 0);
  std::vector<size_t> turns;
  while (turns.size() < static_cast<size_t>(time / kSlice)) {
    std::ranges::shuffle(round, random);
    turns.insert(turns.end(), round.begin(), round.end());
  }
  std::array<std::future<Latencies>, kClients> clients;
  const Clock::time_point start = Clock::now();
  for (auto& client : clients) {
    client = std::async(std::launch::async, run_client, std::cref(servers), std::cref(turns), start,
                        static_cast<unsigned>(random()));
  }
  Latencies all(servers.size());
  for (auto& client : clients) {
    const Latencies own = client.get();
    for (size_t i = 0; i < all.size(); ++i)
      all[i].insert(all[i].end(), own[i].begin(), own[i].end());
  }
  return all;
}

struct Ratios {
  std::vector<double> throughput;
  std::vector<double> tail_latency;
  std::vector<double> cpu_a_request;
};

// The first of `tools` is the one that the others are held against.
void run_session(const std::vector<Tool>& tools, const fs::path& scratch, std::mt19937& random,
                 std::vector<Ratios>& ratios) {
  std::deque<Server> servers;
  for (const Tool& tool : tools) servers.emplace_back(tool, scratch / "port");
  load(servers, kWarmUp, random);
  std::vector<double> cpu(servers.size());
  for (size_t i = 0; i < servers.size(); ++i) cpu[i] = servers[i].cpu_seconds();
  const Latencies latencies = load(servers, kMeasured, random);
  for (size_t i = 0; i < servers.size(); ++i) cpu[i] = servers[i].cpu_seconds() - cpu[i];

  const auto requests = [&](size_t i) { return static_cast<double>(latencies[i].size()); };
  const double native_tail = percentile(latencies[0], 0.99);
  fmt::print("reference: {:.0f} requests a second, 99th percentile {:.0f} us\n",
             requests(0) * static_cast<double>(servers.size()) / kMeasured.count(), native_tail);
  for (size_t i = 1; i < servers.size(); ++i) {
    ratios[i].throughput.push_back(requests(i) / requests(0));
    ratios[i].tail_latency.push_back(percentile(latencies[i], 0.99) / native_tail);
    ratios[i].cpu_a_request.push_back(cpu[i] / requests(i) / (cpu[0] / requests(0)));
  }
}

std::string with_range(const std::vector<double>& values) {
  return fmt::format("{:.3f} ({:.3f} to {:.3f})", median(values), percentile(values, 0),
                     percentile(values, 1));
}

std::vector<Tool> tools_for_plan(const fs::path& scratch) {
  const Tool plain{"no plan", {}, monitored(scratch / "dumps")};
  const Tool planned{"plan", {}, monitored(scratch / "planned")};
  std::deque<Server> servers;
  servers.emplace_back(planned, scratch / "port").ask_ptmon("dump");
  plan_for_variable(scratch / "planned", "item::refcount");
  // The status shows that the probes are armed, and what they cover under this load.
  std::mt19937 random(1);
  load(servers, kWarmUp, random);
  fmt::print("{}\n", servers[0].ask_ptmon("status"));
  return {plain, plain, planned};
}

void measure(const fs::path& scratch, bool has_plan) {
  // memcached asks for this limit, and Valgrind grants no other than the one it started with.
  const rlimit descriptors{1024, 2048};
  setrlimit(RLIMIT_NOFILE, &descriptors);
  const std::vector<Tool> tools = [&] {
    if (has_plan) return tools_for_plan(scratch);
    std::vector<Tool> all = compared_tools(scratch);
    all.insert(all.begin(), Tool{"the reference"});
    return all;
  }();
  std::mt19937 random(1);
  std::vector<Ratios> ratios(tools.size());
  for (int session = 0; session < kSessions; ++session) run_session(tools, scratch, random, ratios);
  constexpr const char* kRow = "{:<14}{:<28}{:<32}{}\n";
  fmt::print(kRow, "", "throughput", "99th percentile", "server CPU a request");
  for (size_t i = 1; i < tools.size(); ++i) {
    fmt::print(kRow, tools[i].name, with_range(ratios[i].throughput),
               with_range(ratios[i].tail_latency), with_range(ratios[i].cpu_a_request));
  }
}

}  // namespace
}  // namespace ptmon::bench

int main(int count, char** arguments) {
  const bool has_plan = count == 2 && arguments[1] == std::string_view("--plan");
  if (count > 1 && !has_plan) {
    std::fputs("usage: memcached_bench [--plan]\n", stderr);
    return 2;
  }
  return ptmon::bench::run_in_scratch(
      [&](const auto& scratch) { ptmon::bench::measure(scratch, has_plan); });
}
