#include <gmock/gmock.h>

#include "analysis/x86/slicer.h"
#include "common/error.h"
#include "tests/support/property.h"

extern "C" {
extern const char program_start __asm__("__ehdr_start");
extern const char sample_flag, sample_pointer, sample_getter, sample_guarded_use, sample_loop_body,
    sample_loop_end, sample_tail_caller, sample_outer_return, sample_switch_jump, sample_first_case,
    sample_second_case;
}

namespace ptmon::x86 {
namespace {

using ::testing::ElementsAre;
using ::testing::Pair;

uint64_t at(const char& label) { return reinterpret_cast<uint64_t>(&label); }

// This very program, with no memory to read.
class OwnCode : public AddressSpace {
 public:
  [[nodiscard]] std::optional<Placement> module_at(uint64_t address) const override {
    const uint64_t offset = address - at(program_start);
    if (image_.bytes_at(offset).empty()) return std::nullopt;
    return Placement{&image_, at(program_start), false};
  }
  [[nodiscard]] std::optional<uint64_t> read(uint64_t, size_t) const override {
    return std::nullopt;
  }
  [[nodiscard]] std::optional<uint64_t> find_export(std::string_view) const override {
    return std::nullopt;
  }
  [[nodiscard]] std::optional<uint64_t> block_allocated_by(uint64_t) const override {
    return std::nullopt;
  }
  [[nodiscard]] std::optional<uint64_t> thread_argument_of(uint64_t) const override {
    return std::nullopt;
  }

 private:
  Image image_{"/proc/self/exe"};
};

class X86 : public ::testing::Test {
 protected:
  Activation& activation_at(const char& label) {
    return activations_.add(code_.point_at(at(label)).value());
  }

  std::vector<std::pair<uint64_t, unsigned>> sliced() {
    std::vector<std::pair<uint64_t, unsigned>> reads;
    for (const SlicedRead& read : slicer_.run()) {
      if (read.address) reads.emplace_back(*read.address, read.distance);
    }
    return reads;
  }

  OwnCode code_;
  Activations activations_{code_};
  Slicer slicer_{activations_};
};

std::optional<Instruction> decode_bytes(const std::vector<uint8_t>& bytes) {
  return decode(std::as_bytes(std::span(bytes)), 0x1000);
}

TEST_F(X86, OperandsAreDecodedToAddresses) {
  const Instruction indexed =
      decode_bytes({0x89, 0x44, 0x8b, 0x10}).value();  // mov %eax, 16(%rbx,%rcx,4)
  format::Registers registers;
  registers.set(format::kRbx, 0x5000);
  ASSERT_NE(indexed.store(), nullptr);
  EXPECT_EQ(indexed.store()->address(registers), std::nullopt);
  registers.set(format::kRcx, 2);
  EXPECT_EQ(indexed.store()->address(registers), 0x5018U);
  EXPECT_EQ(indexed.store()->size, 4);

  const Instruction relative =
      decode_bytes({0x48, 0x8b, 0x05, 0x10, 0, 0, 0}).value();  // mov 16(%rip), %rax
  ASSERT_NE(relative.load(), nullptr);
  EXPECT_EQ(relative.load()->address({}), 0x1017U);
}

TEST_F(X86, AddressArithmeticAndPaddingAccessNothing) {
  EXPECT_EQ(decode_bytes({0x48, 0x8d, 0x47, 0x08}).value().access(), nullptr);  // lea
  EXPECT_EQ(decode_bytes({0x0f, 0x1f, 0x40, 0x00}).value().access(), nullptr);  // nopl
}

TEST_F(X86, AnyBytesDecodeWithinThemselvesOrNotAtAll) {
  testing::expect_property([](const std::vector<uint8_t>& bytes) {
    const auto instruction = decode_bytes(bytes);
    if (!instruction) return;
    RC_ASSERT(instruction->length <= bytes.size());
    RC_ASSERT((instruction->outputs >> kRegCount) == 0U);
  });
}

TEST_F(X86, AFileThatIsNoProgramIsRefused) {
  EXPECT_THROW(Image(std::vector<std::byte>(100)), Error);
}

TEST_F(X86, ASliceCrossesSpillsAndCalleesAndLeavesOutWhatIsUnrelated) {
  Activation& activation = activation_at(sample_guarded_use);
  slicer_.add_operands(activation, activation.point.index, 0);
  slicer_.add_deciding_branches(activation, activation.point.index, 1);
  EXPECT_THAT(sliced(), ElementsAre(Pair(at(sample_pointer), 0U), Pair(at(sample_flag), 1U)));
}

TEST_F(X86, AHungLoopIsSlicedFromItsExit) {
  Activation& activation = activation_at(sample_loop_body);
  EXPECT_TRUE(slicer_.add_loop_exits(activation, activation.point.index, 0));
  EXPECT_THAT(sliced(), ElementsAre(Pair(at(sample_flag), 0U)));
}

TEST_F(X86, AValueKeepsItsIdentityThroughALoop) {
  const Point end = code_.point_at(at(sample_loop_end)).value();
  EXPECT_EQ(end.function->values().before(end.index, format::kRbx),
            (Value{ValueGraph::entry_node(format::kRdi), 16}));
  EXPECT_EQ(end.function->values().before(end.index, format::kRsp),
            (Value{ValueGraph::kStack, -8}));
}

TEST_F(X86, AFrameThatATailCallRemovedIsPutBack) {
  constexpr uint64_t kTop = 0x7000;
  Frame innermost{{}, true};
  innermost.registers.set(format::kRip, at(sample_getter));
  innermost.registers.set(format::kRsp, kTop);
  const std::vector<Frame> frames = unwind(code_, innermost, [&](uint64_t address) {
    return address == kTop ? std::optional(at(sample_outer_return)) : std::nullopt;
  });
  ASSERT_EQ(frames.size(), 3U);
  EXPECT_EQ(code_.point_at(frames[1].site()).value().address(), at(sample_tail_caller));
  EXPECT_EQ(frames[2].registers.pc(), at(sample_outer_return));
}

TEST_F(X86, ASwitchLeadsToACaseThatAnotherCaseFallsInto) {
  const Point jump = code_.point_at(at(sample_switch_jump)).value();
  const Function& function = *jump.function;
  std::vector<uint64_t> cases;
  for (const Function::BlockId next : function.blocks()[function.block_of(jump.index)].successors)
    cases.push_back(jump.at(function.blocks()[next].first).address());
  EXPECT_THAT(cases, ElementsAre(at(sample_first_case), at(sample_second_case)));
}

// Compiler output of every shape, checked against the unwind tables.
TEST_F(X86, StackHeightsAgreeWithTheUnwindTables) {
  const Image& image = *code_.module_at(at(sample_getter)).value().image;
  size_t agreed = 0;
  for (size_t i = 0; i < image.code_ranges().size(); i += 7) {
    const Function& function = *image.function_containing(image.code_ranges()[i].begin);
    for (Function::Index index = 0;
         index < function.size() && function.entry() != image.entry_point(); ++index) {
      const auto base = image.unwind_table().frame_base(function.instruction(index).address);
      const Value value = base ? function.values().before(index, base->reg) : Value{};
      if (value.node != ValueGraph::kStack || !function.calls(index)) continue;
      ASSERT_EQ(value.offset, 8 - base->offset) << std::hex << function.instruction(index).address;
      ++agreed;
    }
  }
  EXPECT_GT(agreed, 1000U);
}

}  // namespace
}  // namespace ptmon::x86
