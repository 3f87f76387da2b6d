// Every method of a job queue takes the queue's lock. A thief asks whether the queue is empty and
// then takes a job, and another worker empties the queue between the two calls.
// kind: race
#include <array>
#include <cassert>
#include <deque>
#include <memory>
#include <mutex>
#include <string>

#include "bench/services/load.h"

namespace {

struct Job {
  std::string input;
  unsigned Run() const { return checksum(input.data(), input.size()); }
};

class JobQueue {
 public:
  void Push(std::unique_ptr<Job> job) {
    std::lock_guard lock(mutex_);
    jobs_.push_back(std::move(job));
  }

  bool Empty() const {
    std::lock_guard lock(mutex_);  // @a
    return jobs_.empty();          // @a
  }

  std::unique_ptr<Job> TakeOldest() {
    std::lock_guard lock(mutex_);  // @b
    if (jobs_.empty()) return nullptr;
    auto job = std::move(jobs_.front());  // @b
    jobs_.pop_front();                    // @b
    return job;
  }

  // The queue must not be empty.
  std::unique_ptr<Job> TakeNewest() {
    std::lock_guard lock(mutex_);  // @a
    assert(!jobs_.empty());        // @a
    auto job = std::move(jobs_.back());
    jobs_.pop_back();  // @b
    return job;
  }

 private:
  mutable std::mutex mutex_;
  std::deque<std::unique_ptr<Job>> jobs_;
};

std::array<JobQueue, 16> queues;
unsigned long steals;

void OnSubmit(const request* call) {
  JobQueue& queue = queues[call->key % queues.size()];
  queue.Push(std::make_unique<Job>(Job{call->body}));
  reply(call, "queued\n", 7);
  while (auto job = queue.TakeOldest()) reply_number(call, job->Run());  // @b
}

void OnRebalance(const request* call) {
  for (JobQueue& victim : queues) {
    if (victim.Empty()) continue;  // @a
    reply_number(call, ++steals);
    auto job = victim.TakeNewest();  // @a
    reply_number(call, job->Run());
  }
}

}  // namespace

int main() { return serve(OnSubmit, OnRebalance, 100); }
