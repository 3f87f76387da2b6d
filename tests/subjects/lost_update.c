// One deposit overwrites another, which shows only in the exit status.
#include <stdlib.h>

#include "tests/subjects/schedule.h"

struct account {
  long number;
  long cents;
};

static void* deposit(void* argument) {
  struct account* account = argument;
  long cents = 0;
  STEP('r', cents = account->cents);
  STEP('w', account->cents = cents + 30);  // racy
  return NULL;
}

int main(int count, char** arguments) {
  read_schedule(arguments);
  struct account* account = calloc(1, sizeof *account);
  account->number = count;
  pthread_t teller = spawn(deposit, account);
  STEP('d', account->cents += 12);  // racy
  pthread_join(teller, NULL);
  return account->cents != 42;
}
