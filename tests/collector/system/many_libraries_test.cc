// What a dump says of the libraries that were unloaded, among many that were not.

#include "decoder/dump/dump.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::ElementsAre;

class ManyLibraries : public SystemTest {
 protected:
  static constexpr int kCount = 300;

  // Returns the file names of the unloaded modules, in the order of their unloading.
  std::vector<std::string> unloaded_by(const std::string& action) {
    // The one after the last has other code of the same size.
    for (int number = 0; number <= kCount; ++number) {
      fs::copy_file(subject(number < kCount ? "libvisited1.so" : "libvisited2.so"),
                    scratch() / (std::to_string(number) + ".so"));
    }
    const Outcome outcome =
        run({subject("plug_ins"), scratch(), std::to_string(kCount), action}, monitored());
    EXPECT_EQ(outcome.status, -SIGABRT);
    decoder::Dump dump = decoder::read_dump(dumps("failed").at(0));
    for (const format::Limit& limit : dump.limits)
      EXPECT_NE(limit.kind, format::LimitKind::kUnloadedModules);
    std::ranges::stable_sort(dump.modules, {},
                             [](const auto& module) { return module.head.unloaded_at; });
    std::vector<std::string> names;
    for (const decoder::Dump::Module& module : dump.modules) {
      if (module.head.unloaded_at != 0) names.push_back(fs::path(module.path).filename());
    }
    return names;
  }
};

TEST_F(ManyLibraries, OnlyThoseThatWentAreListedAsUnloaded) {
  EXPECT_THAT(unloaded_by("close"), ElementsAre("0.so", "299.so"));
}

TEST_F(ManyLibraries, OneThatComesAndGoesIsListedOnce) {
  EXPECT_THAT(unloaded_by("repeat"), ElementsAre("299.so"));
}

TEST_F(ManyLibraries, OneThatWentUnseenIsNotTakenForItsSuccessor) {
  EXPECT_THAT(unloaded_by("replace"), ElementsAre("299.so", "300.so"));
}

TEST_F(ManyLibraries, OneThatIsBeingUnmappedIsListed) {
  EXPECT_THAT(unloaded_by("midway"), ElementsAre("299.so"));
}

}  // namespace
}  // namespace ptmon::testing
