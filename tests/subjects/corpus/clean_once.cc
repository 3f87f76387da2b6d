// Correct: call_once and a static local each initialize once, whoever comes first.
// kind: none
// modes: hunt
#include <cassert>
#include <mutex>
#include <thread>

std::once_flag once;
int* limit;
int limits_made, tables_made;

int* make_table() {
  ++tables_made;
  return new int[2]{3, 4};
}

void look_up() {
  static const int* const table = make_table();
  assert(table[1] == 4);
  std::call_once(once, [] {
    ++limits_made;
    limit = new int(5);
  });
  assert(*limit == 5);
}

int main() {
  std::thread first(look_up);
  std::thread second(look_up);
  look_up();
  first.join();
  second.join();
  assert(limits_made == 1 && tables_made == 1);
}
