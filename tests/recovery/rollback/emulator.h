// Runs a generated program in Unicorn, as one thread beside another that makes one late write.
#pragma once

#include <unicorn/unicorn.h>

#include <vector>

#include "recovery/machine.h"
#include "recovery/site.h"
#include "tests/recovery/rollback/program.h"

namespace ptmon::testing {

class Emulator final : public recovery::Machine {
 public:
  Emulator();
  Emulator(const Emulator&) = delete;
  Emulator& operator=(const Emulator&) = delete;
  ~Emulator();

  void load_program(const Program& program, uint32_t seed);

  // From the start. If it fails, `registers` and the site are as the monitor would find them.
  std::optional<recovery::Site> run_to_failure();
  [[nodiscard]] size_t passages_of(uint64_t address) const;

  // From the start, until the thread comes to the address for the n-th time.
  void run_to_passage(uint64_t address, size_t passage);

  format::Registers current_registers();
  void apply(const recovery::Rollback& rollback);

  // Makes the late write and runs to the end. Returns all that another thread or a caller has seen.
  std::vector<uint64_t> finish();

  std::optional<uint64_t> load(uint64_t address, unsigned size) override;
  bool is_constant(uint64_t address) override { return address >= kCode && address < kImageEnd; }
  recovery::Verdict judge(const recovery::Region&) override { return {}; }

 private:
  void reset();
  void run();
  void on_instruction(uint64_t address);
  void on_stub(Stub stub);
  void on_store(uint64_t address, uint64_t value);
  void see_vector(int number);
  void spoil_scratch();
  void spoil_stack_below(uint64_t address);
  uint64_t get(unsigned reg);
  void set(unsigned reg, uint64_t value);
  void store(uint64_t address, uint64_t value, size_t size = 8);

  uc_engine* engine_ = nullptr;
  const Program* program_ = nullptr;
  uint32_t seed_ = 0;
  uint64_t pc_ = 0;
  std::vector<uint64_t> trace_;
  std::vector<uint64_t> seen_;
  std::vector<uint64_t> published_;
  std::vector<std::pair<uint64_t, uint64_t>> calls_;  // the stack pointer and the return address
  std::optional<recovery::SiteKind> failure_;
  uint64_t stop_address_ = 0;
  size_t passages_left_ = 0;
};

}  // namespace ptmon::testing
