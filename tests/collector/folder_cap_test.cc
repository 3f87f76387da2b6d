#include "collector/dump/folder_cap.h"

#include <fcntl.h>
#include <gmock/gmock.h>

#include <filesystem>
#include <fstream>
#include <set>

#include "common/os/syscall.h"
#include "tests/support/property.h"

namespace ptmon::collector {
namespace {

namespace fs = std::filesystem;
using ::testing::UnorderedElementsAre;

class CappedFolder : public ::testing::Test {
 protected:
  CappedFolder() {
    std::string pattern = fs::temp_directory_path() / "ptmon-cap-XXXXXX";
    folder_ = mkdtemp(pattern.data());
  }
  ~CappedFolder() override { fs::remove_all(folder_); }

  // Each file is a second younger than the one before, and the first is an hour old.
  std::string add_file(const std::string& name, size_t bytes = 1) {
    std::ofstream(folder_ / name) << std::string(bytes, 'x');
    fs::last_write_time(folder_ / name, start_ + std::chrono::seconds(++files_));
    return name;
  }

  // The numbers fall, so that the order of names is not that of age.
  std::string add(const std::string& program, const std::string& verdict, size_t bytes = 1) {
    return add_file(
        program + "-1-2-3-" + std::to_string(99'999 - files_) + "." + verdict + ".ptdump", bytes);
  }

  std::set<std::string> left_after(const std::string& newest, FolderLimits limits) {
    const os::Descriptor folder(open(folder_.c_str(), O_PATH));
    cap_.enforce(folder.get(), newest.c_str(), limits);
    std::set<std::string> names;
    for (const auto& entry : fs::directory_iterator(folder_)) names.insert(entry.path().filename());
    return names;
  }

  fs::path folder_;
  fs::file_time_type start_ = fs::file_time_type::clock::now() - std::chrono::hours(1);
  int files_ = 0;
  FolderCap cap_;
};

TEST_F(CappedFolder, LosesPassingRunsFirstAndOtherProgramsFailuresLast) {
  // The youngest goes first, where age does not decide.
  std::vector<std::string> staying{add("other-1", "failed"), add("db", "failed"),
                                   add("db", "recovered"),   add("db", "live"),
                                   add("other-1", "passed"), add("db", "passed")};
  const std::string newest = add("db", "passed");
  for (staying.insert(staying.begin(), newest); !staying.empty(); staying.pop_back()) {
    EXPECT_THAT(left_after(newest, {.dumps = staying.size()}),
                ::testing::UnorderedElementsAreArray(staying));
  }
}

TEST_F(CappedFolder, IsLimitedBySizeButKeepsTheNewDump) {
  add("db", "failed", 100);
  const std::string younger = add("db", "failed", 100);
  const std::string newest = add("db", "failed", 100);
  EXPECT_EQ(left_after(newest, {}).size(), 3);
  EXPECT_EQ(left_after(newest, {.bytes = 300}).size(), 3);
  EXPECT_THAT(left_after(newest, {.bytes = 299}), UnorderedElementsAre(younger, newest));
  EXPECT_THAT(left_after(newest, {.bytes = 1}), UnorderedElementsAre(newest));
}

TEST_F(CappedFolder, OfTwoDumpsAtOnceTheLaterStays) {
  const std::string other = add("other", "failed");
  const std::string first = add("db", "failed");
  const std::string second = add("db", "failed");
  EXPECT_THAT(left_after(first, {.dumps = 2}), UnorderedElementsAre(other, first, second));
  EXPECT_THAT(left_after(second, {.dumps = 2}), UnorderedElementsAre(other, second));
  EXPECT_THAT(left_after(first, {.dumps = 1}), UnorderedElementsAre(other, second));
}

TEST_F(CappedFolder, ADumpFromBeforeTheClockWasSetBackGoesToo) {
  fs::last_write_time(folder_ / add("db", "passed"), start_ + std::chrono::hours(2));
  const std::string newest = add("db", "failed");
  EXPECT_THAT(left_after(newest, {.dumps = 1}), UnorderedElementsAre(newest));
}

TEST_F(CappedFolder, KeepsWhatPtmonDidNotName) {
  for (const char* name :
       {"watch.plan", "incident.failed.ptdump", "db-1-2-3.passed.ptdump", "db-1-2-3-4.kept.ptdump",
        "db-1-2-3-4.passed.ptdump.gz", ".notes.part", "1234.passed.ptdump", ".ptdump"}) {
    add_file(name);
  }
  fs::create_symlink("watch.plan", folder_ / "db-1-2-3-5.passed.ptdump");
  fs::create_directory(folder_ / "db-1-2-3-6.passed.ptdump");
  EXPECT_EQ(left_after(add("db", "failed"), {.dumps = 1}).size(), 11);
}

TEST_F(CappedFolder, LosesAPartialDumpOnlyOnceItIsAbandoned) {
  add_file(".db-1-2-3-4.failed.ptdump.part");
  const std::string in_progress = ".db-1-2-3-5.failed.ptdump.part";
  std::ofstream(folder_ / in_progress) << "x";
  const std::string newest = add("db", "failed");
  EXPECT_THAT(left_after(newest, {.dumps = 1}), UnorderedElementsAre(in_progress, newest));
}

TEST_F(CappedFolder, EndsAsIfEveryDumpHadBeenSorted) {
  testing::expect_property([this] {
    for (const auto& entry : fs::directory_iterator(folder_)) fs::remove(entry);
    files_ = 0;
    std::vector<std::string> order;
    std::vector<std::string> failures;
    for (const bool failed : *rc::gen::arbitrary<std::vector<bool>>()) {
      (failed ? failures : order).push_back(add("db", failed ? "failed" : "passed"));
    }
    order.insert(order.end(), failures.begin(), failures.end());
    order.push_back(add("db", "passed"));
    const auto limit = *rc::gen::inRange<size_t>(1, order.size() + 1);
    // On a busy machine one call may run out of time.
    for (int dump = 0; dump < 3; ++dump) left_after(order.back(), {.dumps = limit});
    RC_ASSERT(left_after(order.back(), {.dumps = limit}) ==
              std::set(order.end() - static_cast<ptrdiff_t>(limit), order.end()));
  });
}

}  // namespace
}  // namespace ptmon::collector
