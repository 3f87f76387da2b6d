// A pool keeps its idle links in a Boost.Intrusive list, and has a second lock for its health
// figures. The health check rotates the list while it holds only that second lock.
// kind: race
#include <array>
#include <boost/intrusive/list.hpp>
#include <mutex>

#include "bench/services/load.h"

namespace {

struct Link : boost::intrusive::list_base_hook<> {
  unsigned long queries = 0;
};

class Pool {
 public:
  Pool() {
    for (Link& link : links_) idle_.push_back(link);
  }

  // There are more links than workers, so one is always idle.
  Link& Borrow() {
    std::lock_guard lock(idle_mutex_);
    Link& link = idle_.front();
    idle_.pop_front();
    return link;
  }

  void Return(Link& link, size_t bytes) {
    {
      std::lock_guard lock(idle_mutex_);
      idle_.push_back(link);
    }
    std::lock_guard lock(health_mutex_);
    bytes_ += bytes;
  }

  unsigned long CheckHealth() {
    std::lock_guard lock(health_mutex_);  // @a
    Link& link = idle_.front();           // @a
    idle_.pop_front();                    // @a
    unsigned long average = bytes_ / (link.queries + 1);
    idle_.push_back(link);  // @a
    return average;
  }

 private:
  std::array<Link, 12> links_;
  std::mutex idle_mutex_, health_mutex_;
  boost::intrusive::list<Link> idle_;
  unsigned long bytes_ = 0;
};

std::array<Pool, 6> pools;

void OnQuery(const request* query) {
  Pool& pool = pools[query->key % pools.size()];
  Link& link = pool.Borrow();
  link.queries++;
  reply_number(query, checksum(query->body, query->length));
  pool.Return(link, query->length);
}

void OnHealthCheck(const request* query) {
  reply_number(query, pools[query->key % pools.size()].CheckHealth());  // @a
}

}  // namespace

int main() { return serve(OnQuery, OnHealthCheck, 10); }
