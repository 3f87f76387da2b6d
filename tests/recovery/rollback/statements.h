// Random instructions without control flow. They read only registers that hold a value.
#pragma once

#include <random>

#include "tests/recovery/rollback/assembler.h"

namespace ptmon::testing {

class Statements {
 public:
  static constexpr unsigned kSlots = 4;
  static constexpr unsigned kVectors = 4;

  Statements(Assembler& out, std::mt19937& random) : out_(out), random_(random) {}

  x86::RegSet defined = 0;
  x86::RegSet writable = 0;
  x86::Reg slot_base = format::kRsp;
  int64_t first_slot = 0;

  unsigned below(unsigned limit) { return static_cast<unsigned>(random_() % limit); }
  template <typename T>
  T one_of(std::initializer_list<T> choices) {
    return choices.begin()[below(static_cast<unsigned>(choices.size()))];
  }

  // A writable register, which holds something if `is_read` too.
  x86::Reg target(bool is_read);
  x86::Reg source();
  void define(x86::Reg reg);
  void need_flags();
  Argument slot(unsigned size);
  Argument shared(unsigned size);

  void emit_any();

 private:
  unsigned size() { return one_of({1U, 2U, 4U, 4U, 8U, 8U, 8U}); }
  x86::Reg among(x86::RegSet registers);
  Argument input(unsigned size);
  Argument vector(bool is_read);
  void arithmetic();
  void move();
  void partial();
  void use_flags();
  void use_stack();
  void use_vectors();

  Assembler& out_;
  std::mt19937& random_;
};

}  // namespace ptmon::testing
