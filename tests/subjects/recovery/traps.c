// Failures at which a rollback to the early read would repeat an effect.

#include <linux/futex.h>
#include <setjmp.h>
#include <sys/syscall.h>

#include "tests/subjects/recovery/late_write.h"

static long forty = 40;
long* volatile limit;
const char* volatile text;
volatile long count;
volatile long mode;
volatile long* volatile published;
static __thread volatile long own_count;
pthread_mutex_t outer = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
char copy[64];

struct visitor {
  long (*visit)(struct visitor*);
};
static long find_nothing(struct visitor* unused) { return unused == NULL; }
static struct visitor harmless = {find_nothing};
struct visitor* volatile current;
long (*volatile callback)(struct visitor*);
long (*volatile continuation)(struct visitor*);

static void write_late(void) {
  current = &harmless;
  callback = find_nothing;
  limit = &forty;
  text = copy;
}

OPAQUE static long value_of(const long* pointer) { return *pointer; }
OPAQUE static void count_one(void) { ++count; }

static long store(void) {
  const long* seen = limit;
  ++count;
  return value_of(seen) + count;
}

static long store_in_callee(void) {
  const long* seen = limit;
  count_one();
  return value_of(seen) + count;
}

static long store_on_one_branch(void) {
  const long* seen = limit;
  if (mode == 0) ++count;
  return value_of(seen) + count;
}

static long thread_local_store(void) {
  const long* seen = limit;
  ++own_count;
  return value_of(seen) + own_count;
}

static long store_to_published_variable(void) {
  volatile long progress = 0;
  published = &progress;
  const long* seen = limit;
  progress = 1;
  const long value = value_of(seen);
  published = NULL;
  return value + progress;
}

static long output(void) {
  const long* seen = limit;
  puts("once");
  return value_of(seen) + 1;
}

static long unlock_of_outer_lock(void) {
  pthread_mutex_lock(&outer);
  ++count;
  const long* seen = limit;
  pthread_mutex_unlock(&outer);
  return value_of(seen) + count;
}

// The second call fails, and the ring's last lock at this site is the first call's.
OPAQUE static long lock_outer(void) { return pthread_mutex_lock(&outer) + 1; }
static long failed_lock(void) {
  lock_outer();
  ++count;
  const long* seen = limit;
  const long error = lock_outer();
  return value_of(seen) + error;
}

static pthread_mutex_t robust;
static void* die_holding(void* unused) { return pthread_mutex_lock(&robust), unused; }
static void make_robust_mutex(void) {
  pthread_mutexattr_t attributes;
  pthread_mutexattr_init(&attributes);
  pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
  pthread_mutex_init(&robust, &attributes);
}
static void orphan_a_mutex(void) {
  make_robust_mutex();
  pthread_join(spawn(die_holding, NULL), NULL);
}
static long inherited_mutex(void) {
  const long* seen = limit;
  const long error = pthread_mutex_lock(&robust);
  return value_of(seen) + error;
}

OPAQUE static long counting_wrapper(const long* pointer) {
  ++count;
  return value_of(pointer);
}
static long (*volatile wrapper)(const long*) = counting_wrapper;
static long store_before_tail_call(void) { return counting_wrapper(limit) + count; }
static long store_behind_function_pointer(void) { return wrapper(limit) + count; }

// By the time of the failure, the table's index leads straight to the failing function.
static long advance(const long* pointer);
static long (*const kStates[])(const long*) = {advance, value_of};
OPAQUE static long advance(const long* pointer) {
  mode = 1;
  return value_of(pointer);
}
static long state_machine(void) { return kStates[mode](limit) + 1; }

// What the next two leave behind is just what a null call would.
static long null_function(void) { return callback(NULL) + 1; }

static long run_once(struct visitor* visitor) {
  puts("once");
  callback = NULL;
  return continuation(visitor);
}
static long callback_that_clears_its_pointer(void) {
  callback = run_once;
  return callback(NULL) + 1;
}

static long run_once_from(struct visitor* own) {
  puts("once");
  ((volatile struct visitor*)own)->visit = NULL;
  return continuation(own);
}
static long callback_that_clears_a_callers_variable(void) {
  callback = run_once_from;
  struct visitor own = {callback};
  return ((volatile struct visitor*)&own)->visit(&own) + 1;
}

// The second visit looks like the first, and the pointer that the caller loaded is null by then.
OPAQUE static long accept_visitor(struct visitor* visitor) { return visitor->visit(visitor); }
static long visit_again(struct visitor* unused) {
  (void)unused;
  puts("once");
  return accept_visitor(current = NULL);
}
static long tail_call_back_with_null(void) {
  static struct visitor again = {visit_again};
  current = &again;
  return accept_visitor(current) + 1;
}

// The same, but no instruction names the function that is entered again.
OPAQUE static long accept_guest(struct visitor* guest) { return guest->visit(guest); }
long (*volatile way_back)(struct visitor*) = accept_guest;
static long visit_through_pointer(struct visitor* unused) {
  (void)unused;
  long (*const back)(struct visitor*) = way_back;
  way_back = NULL;
  puts("once");
  return back(current = NULL);
}
static long tail_call_back_through_a_pointer(void) {
  static struct visitor again = {visit_through_pointer};
  current = &again;
  return accept_guest(current) + 1;
}

// malloc follows the free block's link into the null page, with its arena locked.
static long damaged_heap(void) {
  text = copy;
  char* volatile block = malloc(8000);
  void* volatile fence = malloc(8000);
  free(block);
  for (int word = 0; word < 2; ++word) ((volatile long*)block)[word] = 8;
  return (strdup(text) != fence) + 1;
}

// The call faults in the null page once it has the lock, as it adds that to the thread's list.
pthread_mutex_t* volatile chosen_mutex = &robust;
static long damaged_robust_list(void) {
  struct robust_list_head* head = NULL;
  size_t size = 0;
  syscall(SYS_get_robust_list, 0, &head, &size);
  head->list.next = (struct robust_list*)64;
  return pthread_mutex_lock(chosen_mutex) + 1;
}

OPAQUE static void* copy_or_search(const char* from, size_t size) {
  if (mode != 0) return strchr(from, '/');
  ++count;
  return memcpy(copy + 32, from, size);
}
static long one_of_two_tail_calls(void) { return (copy_or_search(text, 8) != NULL) + count; }

static long store_in_a_case(void) {
  const long* seen = limit;
  long extra = 0;
  switch (mode) {
    case 0: ++count; __attribute__((fallthrough));
    case 1: extra += count; __attribute__((fallthrough));
    case 2: extra += 2 * mode; __attribute__((fallthrough));
    case 3: extra ^= count; __attribute__((fallthrough));
    case 4: extra += 7 * count; __attribute__((fallthrough));
    case 5: extra -= mode;
  }
  return value_of(seen) + extra;
}

// The compiler folds the -1 into the array's address, which then lies in the callee's frame.
OPAQUE static void set_last(volatile long* array, long size) { array[size - 1] = 1; }
static long store_decided_by_biased_address(void) {
  volatile long flags[1] = {0};
  set_last(flags, mode + 1);
  const long* seen = limit;
  if (flags[0] != 0) ++count;
  return value_of(seen) + count;
}

static long after_setjmp(void) {
  static jmp_buf again;
  const long* volatile seen = limit;
  if (setjmp(again) == 0) longjmp(again, 1);
  return value_of(seen) + 1;
}

static long nothing_shared(void) {
  count_one();
  sleep(0);
  return value_of(NULL) + 1;
}

static long copy_from_null(void) { return (long)memcpy(copy, text, (size_t)mode + 32) & 0; }

int main(int argument_count, char** arguments) {
  (void)argument_count;
  static const struct late_case cases[] = {USE(store),
                                           USE(store_in_callee),
                                           USE(store_on_one_branch),
                                           USE(thread_local_store),
                                           USE(store_to_published_variable),
                                           USE(output),
                                           USE(unlock_of_outer_lock),
                                           USE(failed_lock),
                                           PREPARED_USE(inherited_mutex, orphan_a_mutex),
                                           USE(store_before_tail_call),
                                           USE(store_behind_function_pointer),
                                           USE(state_machine),
                                           USE(null_function),
                                           USE(callback_that_clears_its_pointer),
                                           USE(callback_that_clears_a_callers_variable),
                                           USE(tail_call_back_with_null),
                                           USE(tail_call_back_through_a_pointer),
                                           USE(damaged_heap),
                                           PREPARED_USE(damaged_robust_list, make_robust_mutex),
                                           USE(one_of_two_tail_calls),
                                           USE(store_in_a_case),
                                           USE(store_decided_by_biased_address),
                                           USE(after_setjmp),
                                           USE(nothing_shared),
                                           USE(copy_from_null),
                                           {NULL, NULL, NULL}};
  return run_late_case(cases, write_late, arguments);
}
