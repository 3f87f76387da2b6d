// The indexes of a dump's memory and stacks, against searches of every range.

#include "decoder/dump/range_index.h"

#include <gmock/gmock.h>

#include "decoder/dump/stack_index.h"
#include "tests/support/property.h"

namespace ptmon::decoder::ranges {
namespace {

using Ranges = std::vector<std::pair<uint8_t, uint8_t>>;  // beginnings and sizes

std::vector<size_t> holders_of(const Ranges& ranges, uint64_t address) {
  std::vector<size_t> holders;
  for (size_t id = 0; id < ranges.size(); ++id) {
    if (address - ranges[id].first < ranges[id].second) holders.push_back(id);
  }
  return holders;
}

TEST(RangeIndex, TheFirstRangeToHoldAnAddressCounts) {
  testing::expect_property([](const Ranges& ranges) {
    RangeIndex index;
    for (size_t id = 0; id < ranges.size(); ++id)
      index.add(ranges[id].first, ranges[id].second, id);
    for (uint64_t address = 0; address < 512; address += 3) {
      const auto found = index.find(address);
      RC_ASSERT(found.has_value() == !holders_of(ranges, address).empty());
      if (!found) continue;
      RC_ASSERT(holders_of(ranges, address).at(0) == found->id);
      RC_ASSERT(holders_of(ranges, address + found->size - 1).at(0) == found->id);
    }
  });
}

TEST(RangeIndex, ARangeDoesNotWrapAround) {
  RangeIndex index;
  index.add(UINT64_MAX - 4, 100, 0);
  EXPECT_TRUE(index.find(UINT64_MAX - 1));
  EXPECT_FALSE(index.find(0));
}

TEST(StackIndex, FindsEveryOwnerInOrder) {
  testing::expect_property([](const Ranges& ranges) {
    Dump dump;
    for (uint32_t id = 0; id < ranges.size(); ++id) {
      const auto [begin, size] = ranges[id];
      dump.threads[id].head = {.registers = {},
                               .stack_begin = begin,
                               .stack_anchor = uint64_t{begin} + size,
                               .number = id};
    }
    const StackIndex index(dump);
    for (uint64_t address = 0; address < 512; address += 7) {
      std::vector<size_t> numbers;
      for (const format::Thread* owner : index.owners_of(address)) numbers.push_back(owner->number);
      RC_ASSERT(numbers == holders_of(ranges, address));
    }
  });
}

}  // namespace
}  // namespace ptmon::decoder::ranges
