// The table of instruction effects, against the processor that runs this test.

#include "common/binary/effects.h"

#include <Zydis/Zydis.h>
#include <gtest/gtest.h>
#include <sys/mman.h>

#include <algorithm>
#include <csetjmp>
#include <csignal>
#include <random>

namespace ptmon::x86 {
namespace {

// The layout that effects_harness.S loads and stores.
struct Registers {
  std::array<uint64_t, 16> general;
  uint64_t flags;
  std::array<std::array<uint32_t, 8>, 16> vectors;
};

extern "C" void run_on_registers(Registers* registers, const void* code);

constexpr std::array<uint64_t, 4> kGeneralLanes{0xff, 0xff00, 0xffff0000, 0xffffffff00000000};
constexpr std::array<unsigned, 8> kLaneOfElement{0, 1, 2, 2, 3, 3, 3, 3};

Lanes differences(const Registers& a, const Registers& b) {
  Lanes lanes = Lanes::flags(static_cast<unsigned>(a.flags ^ b.flags));
  for (Reg reg = 0; reg < 16; ++reg) {
    for (unsigned lane = 0; lane < 4; ++lane) {
      if (((a.general[reg] ^ b.general[reg]) & kGeneralLanes[lane]) != 0)
        lanes |= Lanes::general(reg, 1U << lane);
    }
    for (size_t i = 0; i < 8; ++i) {
      if (a.vectors[reg][i] != b.vectors[reg][i])
        lanes |= Lanes::vector(reg, 1U << kLaneOfElement[i]);
    }
  }
  return lanes;
}

// Zeros and small numbers bring out the special cases of shifts and scans.
void randomize(Registers& registers, const Lanes& lanes, std::mt19937_64& random) {
  const auto word = [&] { return random() % 4 == 0 ? 0 : random() >> (random() % 2 * 58); };
  registers.flags =
      (registers.flags & ~uint64_t{lanes.flag_bits()}) | (random() & lanes.flag_bits());
  for (Reg reg = 0; reg < 16; ++reg) {
    const uint64_t value = word();
    for (unsigned lane = 0; lane < 4; ++lane) {
      const uint64_t mask = (lanes.parts_of(reg) >> lane & 1) != 0 ? kGeneralLanes[lane] : 0;
      registers.general[reg] = (registers.general[reg] & ~mask) | (value & mask);
    }
    for (size_t i = 0; i < 8; ++i) {
      if ((lanes.parts_of_vector(reg) >> kLaneOfElement[i] & 1) != 0)
        registers.vectors[reg][i] = static_cast<uint32_t>(word());
    }
  }
}

// Random bytes, bent toward the opcode maps, with a ModRM byte that names registers.
std::array<std::byte, 16> random_instruction(std::mt19937_64& random) {
  std::vector<uint8_t> bytes;
  const auto any = [&] { return static_cast<uint8_t>(random()); };
  const unsigned map = random() % 4;
  if (random() % 3 == 0) {
    bytes = {0xc4, static_cast<uint8_t>((any() & 0xe0) | std::max(map, 1U)),
             static_cast<uint8_t>(any() | (random() % 2 * 0x78))};
  } else {
    if (const auto prefix = random() % 5; prefix < 3)
      bytes.push_back(std::array<uint8_t, 3>{0x66, 0xf2, 0xf3}[prefix]);
    if (random() % 2 == 0) bytes.push_back(0x40 | (any() & 0xf));
    if (map > 0) bytes.push_back(0x0f);
    if (map > 1) bytes.push_back(map == 2 ? 0x38 : 0x3a);
  }
  bytes.insert(bytes.end(), {any(), static_cast<uint8_t>(any() | 0xc0)});
  std::array<std::byte, 16> code{};
  for (size_t i = 0; i < code.size(); ++i) code[i] = std::byte{i < bytes.size() ? bytes[i] : any()};
  return code;
}

sigjmp_buf way_out;

// False if the processor lacks the instruction, or it divides badly.
bool runs(Registers& registers, const void* code) {
  if (sigsetjmp(way_out, 0) != 0) return false;
  run_on_registers(&registers, code);
  return true;
}

std::string text_of(std::span<const std::byte> code) {
  ZydisDisassembledInstruction instruction;
  ZydisDisassembleIntel(ZYDIS_MACHINE_MODE_LONG_64, 0, code.data(), code.size(), &instruction);
  return instruction.text;
}

void check_against_processor(const Effects& effects, const void* code, const std::string& text,
                             std::mt19937_64& random) {
  const Lanes free = Lanes::all() - Lanes::general(format::kRsp);
  for (int round = 0; round < 6; ++round) {
    Registers before{};
    randomize(before, free, random);
    Registers other = before;
    randomize(other, free - effects.reads, random);
    Registers after = before;
    Registers other_after = other;
    if (!runs(after, code) || !runs(other_after, code)) return;
    ASSERT_FALSE(differences(before, after) - effects.may_write) << text << " writes more";
    // What it may leave as it was can differ only where the inputs did.
    const Lanes may_differ = differences(before, other) - effects.must_write;
    const Lanes undefined_flags = (effects.may_write - effects.must_write) & Lanes::flags();
    ASSERT_FALSE(differences(after, other_after) - may_differ - undefined_flags)
        << text << " reads more, or writes less";
  }
}

TEST(Effects, AgreeWithTheProcessor) {
  if (!__builtin_cpu_supports("avx")) GTEST_SKIP() << "the harness needs AVX";
  struct sigaction action {};
  action.sa_handler = [](int) { siglongjmp(way_out, 1); };
  action.sa_flags = SA_NODEFER;
  for (const int signal : {SIGILL, SIGFPE}) sigaction(signal, &action, nullptr);
  auto* page = static_cast<std::byte*>(
      mmap(nullptr, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));

  std::mt19937_64 random(20261220);
  std::set<std::string> mnemonics;
  for (int attempt = 0; attempt < 150'000; ++attempt) {
    const auto code = random_instruction(random);
    const auto instruction = decode_exactly(code, 0);
    if (!instruction || !instruction->effects.is_plain || instruction->flow != Flow::kNext ||
        instruction->access() != nullptr ||
        (instruction->effects.reads | instruction->effects.may_write).parts_of(format::kRsp) != 0 ||
        text_of(code).find("rdtsc") != std::string::npos || text_of(code).starts_with('k')) {
      continue;
    }
    std::copy_n(code.begin(), instruction->length, page);
    page[instruction->length] = std::byte{0xc3};
    const std::string text = text_of(code);
    mnemonics.insert(text.substr(0, text.find(' ')));
    check_against_processor(instruction->effects, page, text, random);
  }
  for (const int signal : {SIGILL, SIGFPE}) std::signal(signal, SIG_DFL);
  munmap(page, 4096);
  EXPECT_GT(mnemonics.size(), 500U);
}

}  // namespace
}  // namespace ptmon::x86
