// Code to be read, not run. Each global is read once, and is named for where its value leads.
#include <pthread.h>

#include <cassert>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <iostream>

#define KEEP __attribute__((noinline, used))

struct Node {
  long key;
  long count;
};

int asserted, asserted_by_caller, asserted_by_callee, asserted_as_result, asserted_as_out_parameter,
    asserted_as_flag, asserted_after_assertion, asserted_far, fatal_in_wrapper, complained_of,
    streamed_to_cerr, reported, exit_code, main_result, printed, streamed, not_printed, polled,
    polled_by_caller, waited_for, loop_bound, subscript, ring_position, byte_subscript, idle;
int flag, first, second, third, fourth, sink, table[100];
char bytes[100], compared_text[8];
size_t length;
Node *pointer, *pointer_for_caller, *pointer_for_callee, *compared_pointer, *array;
char* text;
pthread_mutex_t* lock;
void (*callback)();
pthread_mutex_t mutex;
pthread_cond_t condition;

extern "C" int get_level();

KEEP int get_asserted() { return asserted_by_caller; }
KEEP void check(int value) { assert(value != 7); }
KEEP bool is_ready() {
  if (asserted_as_result > 3) {
    sched_yield();
    return true;
  }
  return false;
}
KEEP void fetch(int* out) { *out = asserted_as_out_parameter; }
KEEP void die() { abort(); }
KEEP void report_damage(int amount) { sink = amount; }
KEEP int get_polled() {
  pthread_mutex_lock(&mutex);
  const int value = polled_by_caller;
  pthread_mutex_unlock(&mutex);
  return value;
}
KEEP Node* get_pointer() { return pointer_for_caller; }
KEEP void bump(Node* node) { ++node->count; }

KEEP void assertions() {
  const int copy = asserted;
  assert(copy == 1);
  assert(asserted_after_assertion == 2);
  assert(get_asserted() == 3);
  check(asserted_by_callee);
  assert(is_ready());
  int out = 0;
  fetch(&out);
  assert(out == 4);
  assert(flag == 0);
  assert(get_level() == 0);
  assert(memcmp(compared_text, bytes, static_cast<size_t>(sink)) == 0);
}
KEEP void raise_flag() {
  if (asserted_as_flag != 5) flag = 1;
}
KEEP void far() { assert(((((asserted_far + first) * second) ^ third) | fourth) != 9); }
KEEP void wrapper() {
  if (fatal_in_wrapper < 0) die();
}
KEEP void complain() {
  if (complained_of < 0) fprintf(stderr, "negative\n");
}
KEEP void stream_error() { std::cerr << "got " << streamed_to_cerr; }
KEEP void report() {
  if (reported != 0) report_damage(1);
}
KEEP void leave() { exit(exit_code); }
KEEP void print() { printf("%s %d\n", "total", printed); }
KEEP void stream() { std::cout << streamed; }
KEEP void print_other(int* out) {
  *out = not_printed;
  printf("%d\n", 1);
}
KEEP void poll_directly() {
  while (polled == 0) sched_yield();
}
KEEP void poll_through_call() {
  while (get_polled() == 0) sched_yield();
}
KEEP void wait_once() {
  if (waited_for == 0) pthread_cond_wait(&condition, &mutex);
}
KEEP void count_down() {
  for (int left = loop_bound; left > 0; --left) sched_yield();
}
KEEP void pointers(long position) {
  pointer->count = 1;
  get_pointer()->key = 2;
  bump(pointer_for_callee);
  array[position].key = 3;
  sink = compared_pointer != nullptr;
  sink += static_cast<int>(strlen(text));
  pthread_mutex_lock(lock);
  callback();
}
KEEP void indices(char* buffer) {
  table[subscript] = 1;
  table[ring_position % 100] = 2;
  bytes[byte_subscript] = 3;
  memset(buffer, 0, length);
}
KEEP void idly(int* out) { *out = idle; }

int main() { return main_result == 42 ? 0 : 1; }
