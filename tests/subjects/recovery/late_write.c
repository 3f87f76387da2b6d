#include "tests/subjects/recovery/late_write.h"

static void* run_use(void* chosen) { return (void*)((const struct late_case*)chosen)->use(); }

int run_late_case(const struct late_case* cases, void (*write_late)(void), char** arguments) {
  while (cases->name != NULL && arguments[1] != NULL && strcmp(cases->name, arguments[1]) != 0)
    ++cases;
  if (cases->name == NULL || arguments[1] == NULL) return 98;
  setvbuf(stdout, NULL, _IONBF, 0);
  const char* option = arguments[2] != NULL ? arguments[2] : "1";
  const int is_early = strcmp(option, "early") == 0;
  const int is_late = atoi(option) > 0;
  const int count = is_late ? atoi(option) : 1;
  pthread_t threads[64];
  if (cases->prepare != NULL) cases->prepare();
  if (is_early) write_late();
  for (int i = 0; i < count; ++i) threads[i] = spawn(run_use, (void*)cases);
  while (is_late && getchar() != EOF) {
  }
  if (is_late) write_late();
  for (int i = 0; i < count; ++i) {
    void* result = NULL;
    pthread_join(threads[i], &result);
    printf("%ld\n", (long)result);
  }
  return 0;
}
