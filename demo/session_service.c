// A service with two races. A request takes from 100 to 200 ms after the start, and meanwhile
//   session_service logout MS   ends the login at that time, between the check and the use
//   session_service expire MS   frees the session's reply buffer, which the request also frees

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct user {
  const char* name;
};

struct session {
  struct user* user;
  char* reply;
};

static void pass_time(long milliseconds) { usleep((useconds_t)milliseconds * 1000); }

static void* handle_request(void* argument) {
  struct session* session = argument;
  pass_time(100);
  if (session->user != NULL) {
    pass_time(100);  // the database is slow
    printf("hello, %s\n", session->user->name);
  }
  free(session->reply);
  return NULL;
}

int main(int count, char** arguments) {
  if (count != 3) {
    fputs("usage: session_service logout|expire MILLISECONDS\n", stderr);
    return 2;
  }
  static struct user guest = {"guest"};
  struct session* session = malloc(sizeof *session);
  *session = (struct session){&guest, malloc(4096)};

  pthread_t worker;
  pthread_create(&worker, NULL, handle_request, session);
  pass_time(atol(arguments[2]));
  if (strcmp(arguments[1], "logout") == 0) {
    session->user = NULL;
  } else {
    free(session->reply);
  }
  pthread_join(worker, NULL);
  free(session);
  return 0;
}
