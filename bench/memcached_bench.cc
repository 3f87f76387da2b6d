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

  void dump() const { checked(testing::run({kPtmon, "dump", pid()}), "ptmon dump"); }

  // The share of objects that its probes cover.
  [[nodiscard]] double coverage() const {
    const std::string metrics =
        checked(testing::run({kPtmon, "status", pid(), "--format", "prometheus"}), "ptmon").output;
    return std::stod(metrics.substr(metrics.find("} ", metrics.find("probe_coverage_ratio{")) + 2));
  }

  [[nodiscard]] double cpu_seconds() const {
    const std::string stats = Connection(port_).ask("stats\r\n", "END\r\n");
    const auto field = [&](std::string_view name) {
      return std::stod(stats.substr(stats.find(name) + name.size()));
    };
    return field("rusage_user") + field("rusage_system");
  }

 private:
  [[nodiscard]] std::string pid() const { return std::to_string(child_.pid()); }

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

// Each server from the `first` on has as many turns, in an order that favours none.
Latencies load(const std::deque<Server>& servers, std::chrono::seconds time, std::mt19937& random,
               size_t first = 0) {
  std::vector<size_t> round(servers.size() - first);
  std::iota(round.begin(), round.end(), first);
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

std::deque<Server> start(const std::vector<Tool>& tools, const fs::path& scratch,
                         std::mt19937& random) {
  std::deque<Server> servers;
  for (const Tool& tool : tools) servers.emplace_back(tool, scratch / "port");
  load(servers, kWarmUp, random);
  return servers;
}

// The first server is the one that the others are held against.
void compare(const std::deque<Server>& servers, std::mt19937& random, std::vector<Ratios>& ratios) {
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

void print_table(const std::vector<Tool>& tools, const std::vector<Ratios>& ratios) {
  constexpr const char* kRow = "{:<14}{:<28}{:<32}{}\n";
  fmt::print(kRow, "", "throughput", "99th percentile", "server CPU a request");
  for (size_t i = 1; i < tools.size(); ++i) {
    fmt::print(kRow, tools[i].name, with_range(ratios[i].throughput),
               with_range(ratios[i].tail_latency), with_range(ratios[i].cpu_a_request));
  }
}

void measure_tools(const fs::path& scratch) {
  // memcached asks for this limit, and Valgrind grants no other than the one it started with.
  const rlimit descriptors{1024, 2048};
  setrlimit(RLIMIT_NOFILE, &descriptors);
  std::vector<Tool> tools = compared_tools(scratch);
  tools.insert(tools.begin(), Tool{"the reference"});
  std::mt19937 random(1);
  std::vector<Ratios> ratios(tools.size());
  for (int session = 0; session < kSessions; ++session)
    compare(start(tools, scratch, random), random, ratios);
  print_table(tools, ratios);
}

// A plan first spends its initial burst, and only then keeps to its budget. Both are measured.
void measure_plan(const fs::path& scratch) {
  constexpr int kPlanSessions = 5;
  constexpr int kLongestBurst = 200;  // seconds
  const Tool plain{"no plan", {}, monitored(scratch / "dumps")};
  const std::vector tools{plain, plain, Tool{"plan", {}, monitored(scratch / "planned")}};
  Server(tools.back(), scratch / "port").dump();
  plan_for_variable(scratch / "planned", "item::refcount");
  std::mt19937 random(1);
  std::vector<Ratios> in_burst(tools.size());
  std::vector<Ratios> later(tools.size());
  for (int session = 0; session < kPlanSessions; ++session) {
    const std::deque<Server> servers = start(tools, scratch, random);
    compare(servers, random, in_burst);
    int seconds = 0;
    for (; servers.back().coverage() == 1 && seconds < kLongestBurst; seconds += 2)
      load(servers, 2s, random, servers.size() - 1);
    for (int round = 0; round < kSessions / kPlanSessions; ++round) compare(servers, random, later);
    fmt::print("the burst lasted {} s more; the probes now cover {} of the items\n", seconds,
               servers.back().coverage());
  }
  fmt::print("During the burst:\n");
  print_table(tools, in_burst);
  fmt::print("After it:\n");
  print_table(tools, later);
}

}  // namespace
}  // namespace ptmon::bench

int main(int count, char** arguments) {
  const bool has_plan = count == 2 && arguments[1] == std::string_view("--plan");
  if (count > 1 && !has_plan) {
    std::fputs("usage: memcached_bench [--plan]\n", stderr);
    return 2;
  }
  return ptmon::bench::run_in_scratch(has_plan ? ptmon::bench::measure_plan
                                               : ptmon::bench::measure_tools);
}
