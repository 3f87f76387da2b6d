#include "decoder/events/last_writer.h"

#include <gmock/gmock.h>

#include "tests/support/property.h"

namespace ptmon::decoder {
namespace {

using format::Accessor;

constexpr uint64_t kAddress = 0x1000;

PlanProbes one_site() {
  PlanProbes probes;
  probes.sites[0].head = {.id = 0, .size = 8};
  return probes;
}

// Thread 1 reads `value`. By the table, thread 2 has stored 20, after thread 3 had stored 30.
format::ProbeRecord read_of(uint64_t value) {
  format::ProbeRecord read;
  read.tag = read.found.tag = kAddress;
  read.access = {
      .value = value, .sequence = 1, .thread = 1, .flags = Accessor::kHasValue | Accessor::kReads};
  read.found.writer = {.value = 20, .sequence = 1, .thread = 2, .flags = Accessor::kHasValue};
  read.found.writer.check = read.found.writer.check_for(kAddress);
  read.found.previous = {3, 0};
  read.found.previous_value = 30;
  read.found.previous_flags = Accessor::kHasValue;
  return read;
}

// 0 stands for none.
std::pair<int, int> writer_and_next(const format::ProbeRecord& read) {
  const LastWriter last = last_writer_of(one_site(), read);
  return {last.writer.value_or(Accessor()).thread, last.next_writer.value_or(Accessor()).thread};
}

TEST(LastWriter, IsTheEntrysIfTheValuesAgree) {
  EXPECT_EQ(writer_and_next(read_of(20)), std::pair(2, 0));
}

TEST(LastWriter, IsTheOneBeforeIfTheEntryIsNewerThanTheValue) {
  EXPECT_EQ(writer_and_next(read_of(30)), std::pair(3, 2));
}

TEST(LastWriter, IsUnknownForAValueThatNoProbedWriteHasLeft) {
  testing::expect_property([] {
    const auto value = *rc::gen::arbitrary<uint64_t>();
    RC_PRE(value != 20 && static_cast<uint16_t>(value) != 30);
    RC_ASSERT(writer_and_next(read_of(value)) == std::pair(0, 0));
  });
}

TEST(LastWriter, IsUnknownIfTheEntryIsTornOrOfAnotherAddress) {
  format::ProbeRecord torn = read_of(20);
  torn.found.writer.thread = 4;
  EXPECT_EQ(writer_and_next(torn), std::pair(0, 0));
  format::ProbeRecord collided = read_of(20);
  collided.found.tag += 8;
  EXPECT_EQ(writer_and_next(collided), std::pair(0, 0));
}

}  // namespace
}  // namespace ptmon::decoder
