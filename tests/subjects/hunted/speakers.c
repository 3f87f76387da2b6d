// Threads that each say one letter, so that the output is their order.

#include <pthread.h>
#include <string.h>
#include <unistd.h>

enum { kSpeakers = 3 };

struct Speaker {
  char letter;
  int cue[2];  // a pipe
  long hesitation;
};

static pthread_mutex_t floor_lock = PTHREAD_MUTEX_INITIALIZER;

static void* speak(void* speaker) {
  pthread_mutex_lock(&floor_lock);
  if (write(STDOUT_FILENO, &((struct Speaker*)speaker)->letter, 1) != 1) _exit(1);
  pthread_mutex_unlock(&floor_lock);
  return NULL;
}

static void* speak_on_cue(void* argument) {
  const struct Speaker* speaker = argument;
  long left = speaker->hesitation;
  char cue = 0;
  if (read(speaker->cue[0], &cue, 1) != 1) _exit(1);
  for (; left > 0; --left) __asm__ volatile("");
  return speak(argument);
}

int main(int count, char** arguments) {
  const int has_cues = count > 1 && strcmp(arguments[1], "cues") == 0;
  struct Speaker host = {.letter = 'm'};
  struct Speaker speakers[kSpeakers] = {
      {.letter = 'a', .hesitation = 3000000}, {.letter = 'b'}, {.letter = 'c'}};
  pthread_t threads[kSpeakers];
  for (int index = 0; index < kSpeakers; ++index) {
    if (pipe(speakers[index].cue) != 0) return 1;
    pthread_create(&threads[index], NULL, has_cues ? speak_on_cue : speak, &speakers[index]);
  }
  speak(&host);
  usleep(1000);
  for (int index = kSpeakers - 1; index >= 0; --index) {
    if (write(speakers[index].cue[1], "!", 1) != 1) return 1;
  }
  for (int index = 0; index < kSpeakers; ++index) pthread_join(threads[index], NULL);
  return 0;
}
