#include "collector/sandbox/filters.h"

#include <pthread.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "collector/host/process.h"
#include "collector/sandbox/unread_filters.h"
#include "common/os/syscall.h"

namespace ptmon::collector::sandbox {
namespace {

// A call that blocks has passed the kernel's filters long before this.
constexpr uint64_t kLongestDrain = 100 * os::kMillisecond;

// Static, since an earlier filter may forbid mmap. Only what is used takes memory.
constinit std::array<sock_filter, size_t{4} * BPF_MAXINSNS> instructions{};
constinit std::atomic<size_t> instructions_used = 0;
constinit std::array<Filter, 128> filters{};
constinit std::atomic<size_t> filters_used = 0;
constinit std::atomic<const Filter*> newest = nullptr;

// Stands in for any chain once there is no more room. It is deeper than the kernel allows.
constexpr Filter kOverflow{.program = {}, .depth = 1U << 20};

constinit std::atomic<const Filter*> shared_chain = nullptr;
constinit std::atomic<uint32_t> calls_in_gate = 0;

struct ThreadChain {
  const Filter* chain = nullptr;
  bool is_known = false;
  uint32_t child = 0;
  const Filter* childs_chain = nullptr;
};
[[gnu::tls_model("initial-exec")]] constinit thread_local ThreadChain thread_chain;

unsigned depth_of(const Filter* chain) { return chain != nullptr ? chain->depth : 0; }

// glibc makes a thread's CPU clock from its id, without a system call.
long cached_thread_id() {
  clockid_t clock = 0;
  pthread_getcpuclockid(pthread_self(), &clock);
  return ~(clock >> 3);
}

// Answers a forbidden call. The few that the library cannot do without are served in another way.
long refuse(long number, const std::array<long, 6>& words) {
  if (number == SYS_getrlimit) return os::sys(SYS_prlimit64, 0, words[0], nullptr, words[1]);
  if (number == SYS_gettid) return cached_thread_id();
  return number == SYS_getpid ? long{this_run.pid} : -EPERM;
}

bool is_allowed_here(long number, const std::array<long, 6>& words) {
  SystemCall call{number};
  std::ranges::copy(words, call.arguments.begin());
  return treatment_here(call) == Treatment::kAllowed;
}

long pass_gate(long number, const std::array<long, 6>& words) {
  // The helper is nearly always in this call, and leaves before a filter that forbids it.
  const uint32_t weight = number == SYS_epoll_wait ? 0 : 1;
  calls_in_gate += weight;
  const bool is_allowed =
      (!has_seen_filter() || is_allowed_here(number, words)) && unread_filters_let_pass(number);
  const long result = is_allowed ? os::enter_kernel(number, words) : refuse(number, words);
  calls_in_gate -= weight;
  return result;
}

}  // namespace

void close_gate() {
  thread_chain.is_known = true;
  os::gate = pass_gate;
}

const Filter* chain_with(std::span<const sock_filter> program) {
  const Filter* previous = own_chain();
  // Each worker of a pool may install the same filter.
  for (const Filter* known = newest; known != nullptr; known = known->older) {
    if (known->previous == previous && known->program.size() == program.size() &&
        (program.empty() ||
         std::memcmp(known->program.data(), program.data(), program.size_bytes()) == 0)) {
      return known;
    }
  }
  const size_t index = filters_used++;
  if (index >= filters.size()) return &kOverflow;
  Filter& filter = filters[index];
  filter = {.program = {}, .previous = previous, .depth = depth_of(previous) + 1, .older = newest};
  const size_t start = instructions_used.fetch_add(program.size());
  if (start + program.size() <= instructions.size()) {
    std::ranges::copy(program, instructions.begin() + start);
    filter.program = std::span(instructions).subspan(start, program.size());
  }
  while (!newest.compare_exchange_weak(filter.older, &filter)) {
  }
  return &filter;
}

// The kernel gives a chain to every thread only if it extends each one's own. So of the two, the
// deeper one is in force.
const Filter* own_chain() {
  const Filter* shared = shared_chain;
  return depth_of(thread_chain.chain) > depth_of(shared) ? thread_chain.chain : shared;
}

std::optional<const Filter*> chain_to_inherit() {
  return thread_chain.is_known ? std::optional(own_chain()) : std::nullopt;
}

void set_own_chain(const Filter* chain) { thread_chain = {chain, true}; }

void set_chain_of_child(uint32_t pid, const Filter* chain) {
  if (treatment_of({SYS_getpid}, chain) != Treatment::kAllowed) return set_own_chain(chain);
  thread_chain.child = pid;
  thread_chain.childs_chain = chain;
}

const Filter* set_every_chain(const Filter* chain) {
  const Filter* last = shared_chain.exchange(chain);
  const uint64_t deadline = os::now() + kLongestDrain;
  while (calls_in_gate != 0 && os::now() < deadline) __builtin_ia32_pause();
  return last;
}

Treatment treatment_of(const SystemCall& call, const Filter* chain) {
  Treatment worst = Treatment::kAllowed;
  for (; chain != nullptr; chain = chain->previous)
    worst = std::max(worst, treatment_of(call, chain->program));
  return worst;
}

Treatment treatment_here(const SystemCall& call) {
  return thread_chain.is_known ? treatment_of(call, own_chain()) : treatment_anywhere(call);
}

bool has_seen_filter() { return filters_used != 0; }

Treatment treatment_anywhere(const SystemCall& call) {
  Treatment worst = filters_used > filters.size() ? Treatment::kFatal : Treatment::kAllowed;
  for (const Filter* filter = newest; filter != nullptr; filter = filter->older)
    worst = std::max(worst, treatment_of(call, filter->program));
  return worst;
}

void reset_gate_after_fork() {
  calls_in_gate = 0;
  if (thread_chain.child != 0 && thread_chain.child == os::process_id())
    set_own_chain(thread_chain.childs_chain);
  // The child's only thread has the id of the process, which serves if getpid is forbidden.
  this_run.pid = static_cast<uint32_t>(cached_thread_id());
}

}  // namespace ptmon::collector::sandbox
