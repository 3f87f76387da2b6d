#pragma once

enum {
  kWorkers = 4,
  kWarmUp = 1000,  // requests a worker, each of which takes at least three locks
};

struct request {
  int opcode;
  int session;
  long argument;
};

void start_pool(void);

// Waits while the queue is full.
void submit(struct request request);

// Returns once the first kWorkers * kWarmUp requests are served. No later one is served before.
void await_warm_up(void);

// Serves what is queued first.
void stop_pool(void);
