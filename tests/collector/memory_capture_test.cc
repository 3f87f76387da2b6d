// The capture of this process's own memory, read back as a dump.

#include "collector/dump/memory_capture.h"

#include <gmock/gmock.h>
#include <sys/mman.h>

#include <memory>

#include "decoder/dump/dump.h"

namespace ptmon::collector {
namespace {

using format::LimitKind;
using ::testing::ElementsAre;
using ::testing::Field;
using ::testing::IsEmpty;

constexpr size_t kPage = os::kPageSize;

class Capture : public ::testing::Test {
 protected:
  static constexpr size_t kPages = 1024;

  Capture() {
    writer_.write(format::Process{.pid = 7});
    capture_->start(writer_);
  }
  ~Capture() override { munmap(pages_, kPages * kPage); }

  [[nodiscard]] uintptr_t page(size_t index) const {
    return reinterpret_cast<uintptr_t>(pages_) + index * kPage;
  }
  static void store(uintptr_t address, uintptr_t value) {
    *reinterpret_cast<uintptr_t*>(address) = value;
  }
  // The start of each page points to the next one.
  void add_chain(size_t first, size_t count, Priority priority) {
    for (size_t i = first; i + 1 < first + count; ++i) store(page(i), page(i + 1));
    capture_->pointed_pages().add(page(first), priority);
  }

  void finish() {
    capture_->finish();
    writer_.finish();
    dump_ = decoder::parse_dump("", format::bytes_of(file_));
  }
  [[nodiscard]] std::optional<uintptr_t> word_at(uintptr_t address) const {
    uintptr_t word = 1;
    const size_t size = dump_.read_memory(address, std::as_writable_bytes(std::span(&word, 1)));
    return size == sizeof word ? std::optional(word) : std::nullopt;
  }
  [[nodiscard]] size_t captured_among(size_t first, size_t count) const {
    size_t found = 0;
    for (size_t i = first; i < first + count; ++i) found += word_at(page(i)) ? 1 : 0;
    return found;
  }

  std::byte* pages_ = os::map_pages(kPages * kPage);
  std::string file_;
  format::RecordWriter writer_{format::kDumpMagic, file_};
  std::unique_ptr<MemoryCapture> capture_ = std::make_unique<MemoryCapture>();
  decoder::Dump dump_;
};

TEST_F(Capture, ZerosTakeNoRoomAndAnUnreadablePageIsNotZero) {
  store(page(100) + 8, 42);
  ASSERT_EQ(mprotect(pages_ + 50 * kPage, kPage, PROT_NONE), 0);
  const auto progress =
      capture_->add_sparse_range(page(0) + 8, 200 * kPage, kPage, Priority::kData);
  finish();
  EXPECT_EQ(progress.examined, 200 * kPage);
  EXPECT_LT(file_.size(), 2 * kPage);
  EXPECT_EQ(word_at(page(100) + 8), 42U);
  EXPECT_EQ(captured_among(1, 200), 199U);
  EXPECT_EQ(word_at(page(200)), 0U);
  for (const uintptr_t address : {page(0), page(50), page(200) + 8})
    EXPECT_EQ(word_at(address), std::nullopt);
}

TEST_F(Capture, ASparseRangeStopsWhereItsRoomEnds) {
  for (const size_t index : {1U, 30U, 31U}) store(page(index), 42);
  const auto progress = capture_->add_sparse_range(page(0), 40 * kPage, 2 * kPage, Priority::kData);
  finish();
  EXPECT_EQ(progress.examined, 31 * kPage);
  EXPECT_EQ(captured_among(0, 40), 31U);
}

TEST_F(Capture, TheFailingThreadsChainGoesBeforeWhatWasFoundEarlier) {
  for (size_t i = 200; i < 800; ++i) capture_->pointed_pages().add(page(i), Priority::kData);
  // These share a page with the chain's first object, but are no part of it.
  for (size_t i = 0; i < 200; ++i) store(page(0) + kPage / 2 + 8 * i, page(800 + i));
  add_chain(160, 30, Priority::kRegisters);
  add_chain(0, 150, Priority::kFailure);
  finish();
  EXPECT_EQ(captured_among(0, 150), 150U);
  EXPECT_EQ(captured_among(160, 30), 30U);
  EXPECT_EQ(captured_among(200, 600), PointedPages::kMostPages - 180);
  EXPECT_THAT(dump_.limits, ElementsAre(Field(&format::Limit::kind, LimitKind::kPointedPages)));
}

TEST_F(Capture, AnEndlessChainLeavesRoomForTheOtherThreadsAndTakesTheRest) {
  add_chain(0, 600, Priority::kFailure);
  add_chain(700, 10, Priority::kRegisters);
  finish();
  EXPECT_EQ(captured_among(0, 600), PointedPages::kMostPages - 10);
  EXPECT_EQ(captured_among(700, 10), 10U);
  EXPECT_THAT(dump_.limits, ElementsAre(Field(&format::Limit::kind, LimitKind::kFailurePages)));
}

TEST_F(Capture, NoLimitIsReportedIfEverythingJustFits) {
  capture_->add_range(page(0), 10 * kPage, Priority::kNone);
  capture_->pointed_pages().ignore(page(900), page(901));
  add_chain(0, 10 + PointedPages::kMostPages, Priority::kFailure);
  for (const uintptr_t value : {page(900), uintptr_t{0x10000}})
    capture_->pointed_pages().add(value, Priority::kData);
  finish();
  EXPECT_EQ(captured_among(0, kPages), 10 + PointedPages::kMostPages);
  EXPECT_THAT(dump_.limits, IsEmpty());
}

TEST_F(Capture, PointersThatFindNoPlaceInTheQueueAreReported) {
  for (size_t i = 0; i < 10'000; ++i)
    capture_->pointed_pages().add(page(0) + 8 * i, Priority::kFailure);
  finish();
  EXPECT_THAT(dump_.limits, ElementsAre(Field(&format::Limit::kind, LimitKind::kPointers)));
}

}  // namespace
}  // namespace ptmon::collector
