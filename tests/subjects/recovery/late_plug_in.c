#define EXPORTED __attribute__((visibility("default"), noinline))

__attribute__((visibility("default"))) long* plug_in_limit;

// Both calls go through the PLT.
EXPORTED long* find_limit(void) { return plug_in_limit; }
EXPORTED long value_of(const long* limit) { return *limit; }
EXPORTED long read_limit(void) { return value_of(find_limit()) + 1; }
