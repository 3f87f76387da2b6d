// Code that runs at start-up or at exit, and code that only looks like a race or like a loop
// without an end. Run it as `life_cycle ORDER BUG`.
#include <string_view>

#include "tests/subjects/schedule.h"

namespace {

struct Range {
  int** next;
  int** end;
};

int user = 1;
int* users[8];
int* volatile nobody;

// Only a global's constructor and its destructor ever write the limit.
struct Settings {
  Settings() : limit(nobody) {}
  Settings(const Settings&) = delete;
  Settings& operator=(const Settings&) = delete;
  ~Settings() { limit = nullptr; }
  int* volatile limit;
} settings;

NOINLINE void open_range(Range* range) { *range = {users, users + 8}; }
NOINLINE bool is_done(const Range* range) { return range->next == range->end; }

// The range lies on the stack. A callee sets it, and the loop stores to it what it has loaded from
// it.
NOINLINE void log_in_all() {
  Range range{};
  for (open_range(&range); !is_done(&range);) {
    int** slot = range.next;
    *slot = &user;
    range.next = slot + 1;
  }
}

void* log_out(void* wanted) {
  STEP('w', if (wanted != nullptr) users[3] = nullptr);  // racy: cursor
  return nullptr;
}

}  // namespace

int main(int count, char** arguments) {
  if (count != 3) return 98;
  read_schedule(arguments);
  const bool is_race = std::string_view(arguments[2]) == "cursor";
  log_in_all();
  const pthread_t other = spawn(log_out, is_race ? &user : nullptr);
  int seen = 0;
  if (is_race) {
    STEP('r', seen = *users[3]);  // racy: cursor
  } else {
    STEP('r', seen = *settings.limit);
  }
  pthread_join(other, nullptr);
  return seen == 1 ? 0 : 1;
}
