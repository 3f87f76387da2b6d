// A plug-in with a variable of its own.
volatile long tally;

long add_to_tally(void) { return ++tally; }
