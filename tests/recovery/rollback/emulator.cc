#include "tests/recovery/rollback/emulator.h"

#include <random>
#include <stdexcept>

namespace ptmon::testing {
namespace {

using namespace format;  // NOLINT(google-build-using-namespace): the register names
using recovery::SiteKind;

constexpr uint64_t kPage = 0x1000;
constexpr uint64_t kStack = 0x700000;
constexpr uint64_t kStackTop = kStack + kPage - 8;
constexpr uint64_t kGarbage = 0xbadbadbadbadbad0;

constexpr std::array<int, kRegisterCount> kNames{
    UC_X86_REG_RAX, UC_X86_REG_RDX, UC_X86_REG_RCX, UC_X86_REG_RBX, UC_X86_REG_RSI, UC_X86_REG_RDI,
    UC_X86_REG_RBP, UC_X86_REG_RSP, UC_X86_REG_R8,  UC_X86_REG_R9,  UC_X86_REG_R10, UC_X86_REG_R11,
    UC_X86_REG_R12, UC_X86_REG_R13, UC_X86_REG_R14, UC_X86_REG_R15, UC_X86_REG_RIP};

}  // namespace

Emulator::Emulator() {
  if (uc_open(UC_ARCH_X86, UC_MODE_64, &engine_) != UC_ERR_OK)
    throw std::runtime_error("no Unicorn");
  uc_mem_map(engine_, kCode, kImageEnd - kCode, UC_PROT_READ | UC_PROT_EXEC);
  uc_mem_map(engine_, kStubs, kPage, UC_PROT_READ | UC_PROT_EXEC);
  uc_mem_map(engine_, kShared, kPage, UC_PROT_READ | UC_PROT_WRITE);
  uc_mem_map(engine_, kStack, kPage, UC_PROT_READ | UC_PROT_WRITE);
  const std::vector<uint8_t> returns(kPage, 0xc3);
  uc_mem_write(engine_, kStubs, returns.data(), returns.size());

  const uc_cb_hookcode_t on_code = [](uc_engine*, uint64_t address, uint32_t, void* self) {
    static_cast<Emulator*>(self)->on_instruction(address);
  };
  const uc_cb_hookmem_t on_write = [](uc_engine*, uc_mem_type, uint64_t address, int, int64_t value,
                                      void* self) {
    static_cast<Emulator*>(self)->on_store(address, static_cast<uint64_t>(value));
  };
  uc_hook hook = 0;
  uc_hook_add(engine_, &hook, UC_HOOK_CODE, reinterpret_cast<void*>(on_code), this, 1, 0);
  uc_hook_add(engine_, &hook, UC_HOOK_MEM_WRITE, reinterpret_cast<void*>(on_write), this, 1, 0);
}

Emulator::~Emulator() { uc_close(engine_); }

uint64_t Emulator::get(unsigned reg) {
  uint64_t value = 0;
  uc_reg_read(engine_, kNames[reg], &value);
  return value;
}

void Emulator::set(unsigned reg, uint64_t value) { uc_reg_write(engine_, kNames[reg], &value); }

void Emulator::store(uint64_t address, uint64_t value, size_t size) {
  uc_mem_write(engine_, address, &value, size);
}

std::optional<uint64_t> Emulator::load(uint64_t address, unsigned size) {
  uint64_t value = 0;
  return uc_mem_read(engine_, address, &value, size) == UC_ERR_OK ? std::optional(value)
                                                                  : std::nullopt;
}

void Emulator::load_program(const Program& program, uint32_t seed) {
  program_ = &program;
  seed_ = seed;
  uc_mem_write(engine_, kCode, program.image.data(), program.image.size());
  uc_ctl_remove_cache(engine_, kCode, kTables);
}

void Emulator::reset() {
  std::mt19937_64 random(seed_);
  const std::vector<uint8_t> zeros(kPage);
  uc_mem_write(engine_, kShared, zeros.data(), kPage);
  uc_mem_write(engine_, kStack, zeros.data(), kPage);
  for (uint64_t word = 0; word < kSharedWords; ++word)
    store(kShared + 8 * word, random() >> random() % 64);
  for (unsigned reg = 0; reg < kRip; ++reg) set(reg, random() >> random() % 64);
  for (int number = 0; number < 16; ++number) {
    const std::array value{random(), random()};
    uc_reg_write(engine_, UC_X86_REG_XMM0 + number, value.data());
  }
  const uint64_t flags = 2;
  uc_reg_write(engine_, UC_X86_REG_EFLAGS, &flags);
  set(kRsp, kStackTop);
  store(kStackTop, kExit);
  pc_ = program_->entry;
  trace_.clear(), seen_.clear(), published_.clear(), calls_.clear();
  stop_address_ = 0;
}

void Emulator::spoil_scratch() {
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if ((x86::kCalleeSaved & x86::bit(reg)) == 0) set(reg, kGarbage + reg);
  }
  const std::array garbage{kGarbage, kGarbage};
  for (int number = 0; number < 16; ++number)
    uc_reg_write(engine_, UC_X86_REG_XMM0 + number, garbage.data());
}

void Emulator::spoil_stack_below(uint64_t address) {
  const std::vector<uint8_t> garbage(address - kStack, 0xba);
  uc_mem_write(engine_, kStack, garbage.data(), garbage.size());
}

void Emulator::see_vector(int number) {
  std::array<uint64_t, 2> value{};
  uc_reg_read(engine_, UC_X86_REG_XMM0 + number, value.data());
  seen_.insert(seen_.end(), value.begin(), value.end());
}

void Emulator::on_stub(Stub stub) {
  if (stub == kAssertFail) failure_ = SiteKind::kAssertion;
  if (stub == kLength && get(kRdi) == 0) failure_ = SiteKind::kInsideCall;
  if (stub <= kSleep) seen_.push_back(stub);
  for (unsigned i = 0; stub <= kSink3 && i < stub - kSink0; ++i)
    seen_.push_back(get(x86::kArgumentRegs[i]));
  if (stub == kSink3) see_vector(0), see_vector(1);
  if (stub == kWideSink) {
    for (const x86::Reg reg : kWideArguments) seen_.push_back(get(reg));
  }
  if (stub == kClobber) set(kR12, kGarbage);
  if (stub == kProfile) set(kR10, kGarbage), set(kR11, kGarbage);
  if (stub != kAssertFail && stub != kProfile) spoil_scratch();
  spoil_stack_below(get(kRsp));
  if (failure_) uc_emu_stop(engine_);
}

void Emulator::on_instruction(uint64_t address) {
  const uint64_t sp = get(kRsp);
  while (!calls_.empty() && calls_.back().first < sp) calls_.pop_back();
  pc_ = address;
  if (address == stop_address_ && --passages_left_ == 0) return void(uc_emu_stop(engine_));
  if (address >= kStubs) return on_stub(static_cast<Stub>(address - kStubs));
  trace_.push_back(address);
  const auto instruction =
      x86::decode(std::span(program_->image).subspan(address - kCode), address);
  if (instruction && instruction->flow == x86::Flow::kCall)
    calls_.emplace_back(sp - 8, instruction->end());
}

void Emulator::on_store(uint64_t address, uint64_t value) {
  if (address == kPublished) published_.push_back(value);
  const auto covers = [&](uint64_t slot) { return address - slot < 8; };
  if (address < kStack || std::any_of(published_.begin(), published_.end(), covers)) {
    seen_.insert(seen_.end(), {address, value});
  }
}

void Emulator::run() {
  constexpr size_t kMostSteps = 20'000;
  failure_.reset();
  const uc_err error = uc_emu_start(engine_, pc_, kExit, 0, kMostSteps);
  if (error != UC_ERR_OK) failure_ = SiteKind::kFault;
}

std::optional<recovery::Site> Emulator::run_to_failure() {
  reset();
  run();
  if (!failure_) return std::nullopt;
  recovery::Site site;
  site.kind = *failure_;
  site.callee_name = "__assert_fail";
  if (site.kind == SiteKind::kFault) site.frames.add(pc_);
  for (auto call = calls_.rbegin(); call != calls_.rend(); ++call) site.frames.add(call->second);
  if (site.kind == SiteKind::kFault) spoil_stack_below(get(kRsp) - 128);
  if (site.kind != SiteKind::kFault) set(kRsp, get(kRsp) + 8);
  registers = current_registers();
  return site;
}

Registers Emulator::current_registers() {
  Registers current;
  for (unsigned reg = 0; reg < kRip; ++reg) current.set(reg, get(reg));
  current.set(kRip, pc_);
  return current;
}

size_t Emulator::passages_of(uint64_t address) const {
  return static_cast<size_t>(std::count(trace_.begin(), trace_.end(), address));
}

void Emulator::run_to_passage(uint64_t address, size_t passage) {
  reset();
  stop_address_ = address;
  passages_left_ = passage;
  run();
  stop_address_ = 0;
}

void Emulator::apply(const recovery::Rollback& rollback) {
  for (unsigned reg = 0; reg < kRip; ++reg) set(reg, rollback.registers.values[reg]);
  for (const auto& [address, value, size] : rollback.stores) store(address, value, size);
  pc_ = rollback.registers.pc();
}

std::vector<uint64_t> Emulator::finish() {
  std::mt19937_64 random(~seed_);
  for (uint64_t word = 0; word < kSharedWords; ++word)
    store(kShared + 8 * word, random() >> random() % 64);
  store(kLatePointer, kShared);
  store(kLateText, kShared);
  run();
  seen_.push_back(failure_ ? pc_ : 0);
  if (failure_) return seen_;
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if (((program_->results | x86::kCalleeSaved) & x86::bit(reg)) != 0) seen_.push_back(get(reg));
  }
  for (x86::Reg number = 0; number < 16; ++number) {
    if ((program_->results & x86::bit(x86::kXmm0 + number)) != 0) see_vector(number);
  }
  return seen_;
}

}  // namespace ptmon::testing
