// One way to corrupt memory for each argument. "root NAME" marks where that one begins.
#include <assert.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define KEPT __attribute__((noipa))

struct record {
  char name[8];
  int* volatile value;
};

static int seven = 7;
static volatile int sink;
static int* volatile copy;
static const char* scratch_file;

KEPT static int opaque(int value) { return value; }
KEPT static void use(int* pointer) { sink = *pointer; }

KEPT static void fill(volatile char* bytes, int count) {
  for (int i = 0; i < count; ++i)
    bytes[i] = 'x';  // root field root heap root return root other_thread
}

KEPT static struct record* new_record(void) {
  struct record* record = malloc(sizeof *record);
  record->value = &seven;
  return record;
}

static void field(void) {
  struct record* record = new_record();
  fill(record->name, opaque(16));
  copy = record->value;
  use(copy);
  use(record->value);
}

static void heap(void) {
  char* text = malloc(opaque(24));
  struct record* record = new_record();
  fill(text, opaque(48));
  use(record->value);
}

static void metadata(void) {
  char* text = malloc(opaque(24));
  copy = malloc(opaque(2000));
  fill(text, 1);
  memset(text, 'x', opaque(32));  // root metadata
  free(copy);
}

KEPT static void smash(void) {
  char name[8];
  fill(name, opaque(40));
  sink = (unsigned char)name[0];
}

static void formatted(void) {
  struct record* record = new_record();
  sprintf(record->name, "%d-%d", opaque(1234567), 7654321);  // root formatted
  copy = record->value;
  use(copy);
}

// Each copy takes the pointer and the text beside it in one instruction.
KEPT static void pass_on(struct record* to, const struct record* from) { *to = *from; }
static void copied(void) {
  struct record records[3] = {{"", &seven}};
  sscanf("a_name_too_long" + opaque(0), "%s", records[0].name);  // root copied
  pass_on(&records[1], &records[0]);
  records[1].name[0] = 'b';
  pass_on(&records[2], &records[1]);
  use(records[2].value);
  sink = 0;
}

// The store that the crash uses is sound. The branch before it is not.
static void decided(void) {
  static struct {
    char name[4];
    volatile int is_closed;
  } session;
  strcpy(session.name, opaque(1) ? "overlong" + opaque(2) : "");  // root decided
  copy = &seven;
  if (session.is_closed) copy = NULL;
  use(copy);
}

KEPT static void append_all(char* text) {
  for (int i = 0; i < opaque(8); ++i) strcat(text, "label." + opaque(0));  // root appended
}
static void appended(void) {
  char text[16] = "";
  append_all(text);
  sink = (unsigned char)text[0];
}

static void grown(void) {
  int** table = malloc(opaque(sizeof *table));
  table[0] = &seven;
  table = realloc(table, opaque(64 * sizeof *table));  // root grown
  use(table[opaque(0)]);
  use(table[opaque(40)]);
}

static void unwritten_block(void) {
  struct record* record = malloc(sizeof *record);  // root unwritten_block
  fill(record->name, 1);
  copy = record->value;
  use(copy);
}

KEPT static void litter(void) {
  char bytes[256];
  fill(bytes, sizeof bytes);
}
KEPT static void maybe_set(int** pointer, int should) {
  if (should) *pointer = &seven;
}
KEPT static void read_local(void) {  // root unwritten_local
  int* pointers[8];
  maybe_set(&pointers[0], opaque(0));
  use(pointers[0]);
  sink = 0;
}
static void unwritten_local(void) {
  litter();
  read_local();
  sink = 0;
}

static void double_free(void) {
  copy = malloc(opaque(32));
  free(copy);
  sink = 0;
  free(copy);  // root double_free
  sink = 0;
}

static void reused_block(void) {
  copy = (int*)new_record();
  free(copy);  // root reused_block
  fill(malloc(opaque(16)), 16);
  use(((struct record*)copy)->value);
}

// Nothing but a branch carries the corruption to the first crash.
static void through_branch(void) {
  static volatile int level;
  static int* volatile table[4] = {&seven, &seven, &seven, &seven};
  copy = &seven;
  level = opaque(1 << 28);  // root through_branch
  if (level > 3) copy = NULL;
  use(copy);
  use(table[level]);
}

// Run with a suppressed argument, either call would leave its mark in the file.
static void system_calls(void) {
  static volatile int descriptor;
  static int* volatile table[1] = {&seven};
  const int file = open(scratch_file, O_WRONLY | O_APPEND);
  descriptor = opaque(file + (1 << 28));  // root system_calls
  use(table[descriptor]);
  write(descriptor - (1 << 28), "library", 7);
  long result = SYS_write;
  __asm__ volatile("syscall"
                   : "+a"(result)
                   : "D"((long)descriptor - (1 << 28)), "S"("inline"), "d"(6L)
                   : "rcx", "r11", "memory");
  write(file, "[independent]", 13);
}

static void* overflow_later(void* record) {
  usleep(1000);
  fill(record, opaque(16));
  return NULL;
}

// An order in which the use comes first passes, but the overflow is there all the same.
static void other_thread(void) {
  struct record* record = new_record();
  pthread_t thread;
  pthread_create(&thread, NULL, overflow_later, record);
  usleep(20000);
  use(record->value);
  pthread_join(thread, NULL);
}

// The file counts the runs. The crash moves with each.
static void wandering(void) {
  const int file = open(scratch_file, O_WRONLY | O_APPEND);
  write(file, "x", 1);
  copy = NULL;
  if (lseek(file, 0, SEEK_END) % 2 == 0) sink = *copy;
  use(copy);
}

static void from_library(void) {
  int* pointer = (int*)getenv("a variable that is not set");  // root from_library
  use(pointer);
}

KEPT static int* find_nothing(void) { return NULL; }  // root constant
static void constant(void) { use(find_nothing()); }

static void gives_up(void) { abort(); }
static void wrong_status(void) { exit(3); }
static void healthy(void) {}

int main(int count, char** arguments) {
  static const struct {
    const char* name;
    void (*run)(void);
  } kinds[] = {{"field", field},
               {"heap", heap},
               {"metadata", metadata},
               {"return", smash},
               {"formatted", formatted},
               {"copied", copied},
               {"decided", decided},
               {"appended", appended},
               {"grown", grown},
               {"unwritten_block", unwritten_block},
               {"unwritten_local", unwritten_local},
               {"double_free", double_free},
               {"reused_block", reused_block},
               {"through_branch", through_branch},
               {"system_calls", system_calls},
               {"other_thread", other_thread},
               {"wandering", wandering},
               {"from_library", from_library},
               {"constant", constant},
               {"gives_up", gives_up},
               {"wrong_status", wrong_status},
               {"healthy", healthy}};
  scratch_file = arguments[count - 1];
  for (size_t i = 0; i < sizeof kinds / sizeof kinds[0]; ++i) {
    if (strcmp(arguments[1], kinds[i].name) == 0) kinds[i].run();
  }
  return 0;
}
