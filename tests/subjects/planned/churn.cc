// Runs code that a plan patches, from threads that also throw, take signals and fork, until its
// input ends. It checks every result, and prints what went wrong.
#include <pthread.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <stdexcept>
#include <thread>

#include "tests/subjects/schedule.h"

struct Account {
  long balance = 0;
  int visits = 0;
};

Account* volatile accounts;

namespace {

std::atomic<bool> is_done = false;
std::atomic<long> signals_taken = 0;
std::atomic<long> children = 0;

void require(bool holds, const char* what) {
  if (holds) return;
  std::printf("wrong: %s\n", what);
  std::fflush(stdout);
  _exit(1);
}

// The first is too short for a jump, and the flags are live across the access in the second.
NOINLINE int visits_of(const Account* account) { return account->visits; }
NOINLINE bool visit(Account* account) { return ++account->visits % 2 == 0; }

NOINLINE void deposit(Account* account, long amount) {
  account->balance += amount;
  if (account->balance % 64 == 0) throw std::runtime_error("a round sum");
}

void work(Account* account, int rounds) {
  const long balance = account->balance;
  const int visits = visits_of(account);
  long thrown = 0;
  for (int round = 1; round <= rounds; ++round) {
    require(visit(account) == ((visits + round) % 2 == 0), "a result");
    require(visits_of(account) == visits + round, "a read");
    try {
      deposit(account, 1);
    } catch (const std::runtime_error&) {
      ++thrown;
    }
  }
  require(account->balance == balance + rounds, "an update");
  require(thrown == (balance + rounds) / 64 - balance / 64, "the exceptions");
  account->visits = 0;
}

void on_signal(int /*number*/) {
  Account* own = &accounts[2];
  const int before = visits_of(own);
  visit(own);
  require(visits_of(own) == before + 1, "a read in a handler");
  ++signals_taken;
}

void work_until_done(Account* account) {
  while (!is_done) {
    work(account, 640);
    sched_yield();
  }
}

void fork_once() {
  const pid_t child = fork();
  if (child == 0) {
    // A thread starts the child's own monitor, which reads the plan anew.
    std::thread(work, &accounts[3], 64).join();
    work(&accounts[3], 64);
    _exit(0);
  }
  int status = -1;
  require(waitpid(child, &status, 0) == child && status == 0, "a child");
  ++children;
}

}  // namespace

int main() {
  accounts = new Account[4];
  std::signal(SIGUSR1, on_signal);
  std::thread first(work_until_done, &accounts[0]);
  std::thread second(work_until_done, &accounts[1]);
  std::thread disturber([&] {
    for (int round = 0; !is_done || children == 0 || signals_taken == 0; ++round) {
      if (is_done) raise(SIGUSR1);
      if (!is_done) pthread_kill(first.native_handle(), SIGUSR1);
      if (round % 50 == 0) fork_once();
      usleep(200);
    }
  });
  while (std::getchar() != EOF) {
  }
  is_done = true;
  disturber.join();
  first.join();
  second.join();
  std::puts("all is well");
}
