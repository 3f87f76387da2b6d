// Calls with known values, in each place that entry and exit probes read.
#include <atomic>
#include <cstdint>
#include <stdexcept>

#define KEPT [[gnu::noipa]]

struct Range {
  short low;
  unsigned char high;
};

struct Account {
  long balance;
  Range limits;
  std::atomic<int> version;
  Account* next;
  char owner[8];
};

int deposits = 40;

KEPT long deposit(Account* account, int amount, bool is_final) {
  account->balance += is_final ? amount : 0;
  ++account->version;
  ++deposits;
  return account->balance;
}

KEPT int seventh(int a, int b, int c, int d, int e, int f, int8_t g) {
  return a + b + c + d + e + f + g;
}

KEPT void widen(Range& range) { range.low = -3; }

KEPT long forward(Account* account) { return deposit(account, -2, true); }

KEPT void refuse(int code) { throw std::runtime_error(code != 0 ? "no" : "never"); }

int main() {
  Account account{100, {-1, 200}, 7, nullptr, "x"};
  forward(&account);
  try {
    refuse(9);
  } catch (const std::runtime_error&) {
    widen(account.limits);
  }
  return seventh(1, 2, 3, 4, 5, 6, -21);
}
