// A read whose value only subject.cc checks.
static volatile int level;

__attribute__((visibility("default"))) int get_level(void) { return level; }
