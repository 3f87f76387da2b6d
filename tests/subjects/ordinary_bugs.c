// Crashes that no order of the threads would prevent. Run it as `ordinary_bugs ORDER BUG`.
#include <semaphore.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tests/subjects/schedule.h"

struct job {
  struct job* next;
  const char* name;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static sem_t is_ready;
static atomic_int should_stop;
struct job* queue;
struct job jobs[2];
const char* volatile no_name;
const char* setting;
long total;

static void* measure_setting(void* unused) {
  STEP('r', total = (long)strlen(setting));
  return unused;
}

static void bad_setting(void) {
  setting = no_name;
  pthread_join(spawn(measure_setting, NULL), NULL);
}

static void set_after_join(void) {
  pthread_t thread = spawn(measure_setting, NULL);
  pthread_join(thread, NULL);
  setting = "late";
}

static void* clear_setting(void* unused) {
  setting = NULL;
  return unused;
}

static void use_after_join(void) {
  setting = "early";
  pthread_join(spawn(clear_setting, NULL), NULL);
  measure_setting(NULL);
}

static void* await_setting(void* unused) {
  sem_wait(&is_ready);
  return measure_setting(unused);
}

static void handed_over(void) {
  sem_init(&is_ready, 0, 0);
  pthread_t thread = spawn(await_setting, NULL);
  STEP('w', setting = no_name, sem_post(&is_ready));
  pthread_join(thread, NULL);
}

static void* serve(void* unused) {
  while (!should_stop) {
    usleep(200);
    pthread_mutex_lock(&lock);
    struct job* job = queue;
    if (job != NULL) queue = job->next;
    pthread_mutex_unlock(&lock);
    if (job != NULL) total += (long)strlen(job->name);
  }
  return unused;
}

static void bad_job(void) {
  pthread_t thread = spawn(serve, NULL);
  for (int i = 0; i < 2000; ++i) {
    struct job* job = malloc(sizeof *job);
    job->name = i == 5 ? no_name : "job";
    pthread_mutex_lock(&lock);
    job->next = queue;
    queue = job;
    pthread_mutex_unlock(&lock);
    usleep(1000);
  }
  should_stop = 1;
  pthread_join(thread, NULL);
}

static void* measure_job(void* job) {
  STEP('r', total = (long)strlen(((struct job*)job)->name));
  return NULL;
}

static void other_object(void) {
  pthread_t thread = spawn(measure_job, &jobs[0]);
  STEP('w', jobs[1].name = NULL);
  pthread_join(thread, NULL);
}

int main(int count, char** arguments) {
  static const struct {
    const char* name;
    void (*run)(void);
  } bugs[] = {{"bad-setting", bad_setting},
              {"set-after-join", set_after_join},
              {"use-after-join", use_after_join},
              {"handed-over", handed_over},
              {"bad-job", bad_job},
              {"other-object", other_object}};
  read_schedule(arguments);
  for (size_t i = 0; count == 3 && i < sizeof bugs / sizeof bugs[0]; ++i) {
    if (strcmp(arguments[2], bugs[i].name) == 0) return bugs[i].run(), 0;
  }
  return 98;
}
