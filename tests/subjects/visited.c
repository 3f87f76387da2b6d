// Built twice, to give two libraries of one size with different code.
volatile int visits;

__attribute__((visibility("default"))) void visit(void) {
  for (int i = 0; i < 50; ++i) {
    if (VARIANT == 2 && i % 3 == 0) visits = visits * 7;
    ++visits;
  }
}
