// Healthy programs that profilers, sanitizers and crash handlers have been known to break.
#pragma once

#include "tests/subjects/by_name.h"

// The variable that a failure puts into the watch plan.
extern int* volatile watched;

// Lets a thread touch it, which also arms the plan if there is one.
void touch_watched(void);

extern const struct named_case process_cases[];
extern const struct named_case signal_cases[];
extern const struct named_case thread_cases[];
