// Code that never runs, but that an analysis cannot dismiss: it locks, allocates, calls through
// pointers, and stores null at the offsets of a session's fields. Every symbol is local, so the
// object can be linked many times.

#include <pthread.h>

#include <cstdlib>
#include <utility>

namespace {

constexpr int kTypes = 320;

template <int N>
struct Entry {
  Entry* next;
  long key;
  long values[1 + N % 5];
};

template <int N>
struct Cache {
  static constexpr int kBuckets = 3 + N % 13;
  static constexpr int kValues = 1 + N % 5;

  void (*on_removal)(Cache*, long);
  long size;
  pthread_mutex_t lock;
  Entry<N>* newest;
  Entry<N>* last_found;
  Entry<N>* buckets[kBuckets];

  static unsigned long hash(long key) {
    const unsigned long mixed = static_cast<unsigned long>(key) * (2 * N + 40503);
    return mixed ^ (mixed >> (7 + N % 17));
  }

  [[gnu::noinline]] Entry<N>** link_to(long key) {
    Entry<N>** link = &buckets[hash(key) % kBuckets];
    while (*link != nullptr && (*link)->key != key) link = &(*link)->next;
    return link;
  }
};

class Guard {
 public:
  explicit Guard(pthread_mutex_t* lock) : lock_(lock) { pthread_mutex_lock(lock_); }
  Guard(const Guard&) = delete;
  Guard& operator=(const Guard&) = delete;
  ~Guard() { pthread_mutex_unlock(lock_); }

 private:
  pthread_mutex_t* lock_;
};

template <int N>
long insert(void* object, long key) {
  auto* cache = static_cast<Cache<N>*>(object);
  const Guard guard(&cache->lock);
  Entry<N>** link = cache->link_to(key);
  if (*link != nullptr) return 0;
  auto* entry = static_cast<Entry<N>*>(std::malloc(sizeof(Entry<N>)));
  if (entry == nullptr) std::abort();
  entry->next = nullptr;
  entry->key = key;
  for (int i = 0; i < Cache<N>::kValues; ++i) entry->values[i] = key * (N + i);
  *link = entry;
  cache->newest = entry;
  return ++cache->size;
}

template <int N>
long look_up(void* object, long key) {
  auto* cache = static_cast<Cache<N>*>(object);
  const Guard guard(&cache->lock);
  Entry<N>* entry = *cache->link_to(key);
  cache->last_found = entry;
  if (entry == nullptr) return -N;
  long sum = 0;
  for (long& value : entry->values) sum += value++ / (N + 3);
  return sum;
}

template <int N>
[[gnu::noinline]] long erase(void* object, long key) {
  auto* cache = static_cast<Cache<N>*>(object);
  const Guard guard(&cache->lock);
  Entry<N>** link = cache->link_to(key);
  Entry<N>* entry = *link;
  if (entry == nullptr) return 0;
  *link = entry->next;
  if (cache->newest == entry) cache->newest = nullptr;
  if (cache->last_found == entry) cache->last_found = nullptr;
  if (cache->on_removal != nullptr) cache->on_removal(cache, key + N);
  std::free(entry);
  return --cache->size;
}

template <int N>
long trim(void* object, long limit) {
  auto* cache = static_cast<Cache<N>*>(object);
  long removed = 0;
  for (Entry<N>*& bucket : cache->buckets) {
    while (bucket != nullptr && bucket->values[0] > limit + N) {
      const long key = bucket->key;
      removed += erase<N>(cache, key) + static_cast<long>(Cache<N>::hash(key) & 1);
    }
  }
  return removed;
}

// Ties the types into one call graph.
template <int N>
long demote(void* object, long key) {
  constexpr int kNext = (N * 7 + 1) % kTypes;
  auto* cache = static_cast<Cache<N>*>(object);
  auto* lower = reinterpret_cast<Cache<kNext>*>(cache + 1);
  const long left = erase<N>(cache, key);
  const Guard guard(&lower->lock);
  Entry<kNext>* entry = *lower->link_to(key);
  if (entry != nullptr) entry->values[0] += left;
  lower->newest = entry;
  lower->last_found = nullptr;
  return left + lower->size;
}

using Operation = long (*)(void*, long);

struct Operations {
  Operation of_type[kTypes][5];
};

template <int... N>
constexpr Operations operations_of(std::integer_sequence<int, N...>) {
  return {{{insert<N>, look_up<N>, erase<N>, trim<N>, demote<N>}...}};
}

[[gnu::used]] constexpr Operations kOperations =
    operations_of(std::make_integer_sequence<int, kTypes>());

}  // namespace
