// Threads that reach memory in many ways, so that recovered addresses can be held against true
// ones.
#include <alloca.h>
#include <pthread.h>
#include <unistd.h>

#include <array>
#include <condition_variable>
#include <csetjmp>
#include <csignal>
#include <cstring>
#include <deque>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

#include "tests/subjects/schedule.h"

namespace {

struct Node {
  Node* next = nullptr;
  long* counter = nullptr;
  int slot = 0;
};

struct Mailbox {
  std::mutex lock;
  std::condition_variable filled;
  std::deque<std::shared_ptr<Node>> items;
  long* reply = nullptr;
};

std::array<long, 8> counters;
Node* chain;
std::array<int, 2> pipe_ends;
long* volatile from_handler;

NOINLINE void walk_chain() {
  for (Node* node = chain; node != nullptr; node = node->next)
    ++counters[node->slot & 7], ++*node->counter;
}

NOINLINE void choose(long** out, int which) { *out = &counters[which]; }

NOINLINE void use_stack(int size) {
  auto** pointers = static_cast<long**>(alloca(sizeof(long*) * static_cast<size_t>(size)));
  for (int i = 0; i < size; ++i) choose(&pointers[i], i);
  std::array<long*, 4> local{&counters[0], &counters[1], &counters[2], &counters[3]};
  local[static_cast<size_t>(getpid() & 3)] = &counters[7];
  asm volatile("" : : "r"(local.data()) : "memory");
  for (long* pointer : local) ++*pointer;
  ++*pointers[size - 1];
}

// The kernel, and then a jump, change a pointer behind the trace's back.
NOINLINE void change_unseen() {
  long* pointer = &counters[1];
  if (read(pipe_ends[0], static_cast<void*>(&pointer), sizeof pointer) > 0) ++*pointer;
  long* volatile target = &counters[2];
  std::jmp_buf place;
  if (setjmp(place) == 0) {
    target = &counters[3];
    std::longjmp(place, 1);
  }
  ++*target;
  from_handler = &counters[4];
  raise(SIGUSR1);
  ++*from_handler;
}

NOINLINE void use_containers() {
  std::map<int, std::vector<long*>> groups;
  std::list<std::function<void()>> actions;
  for (int i = 0; i < 6; ++i) groups[i % 3].push_back(&counters[static_cast<size_t>(i)]);
  for (auto& [key, group] : groups) actions.emplace_back([last = group.back()] { ++*last; });
  for (const auto& action : actions) action();
}

void serve(Mailbox& mailbox) {
  for (int served = 0; served < 3; ++served) {
    std::unique_lock guard(mailbox.lock);
    mailbox.filled.wait(guard, [&] { return !mailbox.items.empty(); });
    Node copy;
    std::memcpy(&copy, mailbox.items.front().get(), sizeof copy - static_cast<size_t>(served & 1));
    mailbox.items.pop_front();
    mailbox.reply = copy.counter;
    walk_chain();
  }
  use_stack(5);
  change_unseen();
}

}  // namespace

int main() {
  std::signal(SIGUSR1, [](int) { from_handler = &counters[5]; });
  for (int i = 0; i < 4; ++i) chain = new Node{chain, new long, i * 3};
  const long* sent = &counters[6];
  if (pipe(pipe_ends.data()) != 0 ||
      write(pipe_ends[1], static_cast<const void*>(&sent), sizeof sent) < 0)
    return 1;

  Mailbox mailbox;
  mailbox.reply = counters.data();
  std::thread server(serve, std::ref(mailbox));
  for (int i = 0; i < 3; ++i) {
    const std::lock_guard guard(mailbox.lock);
    mailbox.items.push_back(std::make_shared<Node>(Node{nullptr, new long, i}));
    chain = new Node{chain, mailbox.reply, i};
    mailbox.filled.notify_one();
  }
  server.join();
  *mailbox.reply = 1;
  use_containers();
  _exit(0);
}
