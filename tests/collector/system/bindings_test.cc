// Every module gets the definitions that it would get without the library.

#include <dlfcn.h>

#include <csignal>
#include <map>
#include <sstream>

#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using ::testing::HasSubstr;

class Bindings : public SystemTest {
 protected:
  // Returns what the program prints, which must be the same under the monitor.
  std::string load(const std::vector<std::string>& variants, const std::string& preloaded = "") {
    Command command{subject("loader")};
    for (const std::string& variant : variants)
      command.push_back(subject("lib" + variant + "_module.so"));
    const Outcome native = run(command, {{"LD_PRELOAD", preloaded}});
    EXPECT_EQ(native.status, 0) << native.errors;
    const Outcome outcome =
        run(command, monitored({{"LD_PRELOAD", monitored().at("LD_PRELOAD") + " " + preloaded}}));
    EXPECT_EQ(outcome.status, 0) << outcome.errors;
    EXPECT_EQ(outcome.output, native.output);
    return native.output;
  }

  // The address of each NAME@VERSION that the file defines. A default version counts as any other.
  static std::map<std::string, std::string> definitions_in(const std::string& file) {
    std::map<std::string, std::string> addresses;
    std::istringstream lines(run({"nm", "-D", "--defined-only", file}).output);
    for (std::string address, kind, symbol; lines >> address >> kind >> symbol;) {
      if (const size_t marks = symbol.find("@@"); marks != symbol.npos) symbol.erase(marks, 1);
      if (kind != "A") addresses[symbol] = address;
    }
    return addresses;
  }

  static std::string file_with(const char* symbol) {
    Dl_info found{};
    EXPECT_NE(dladdr(dlsym(RTLD_NEXT, symbol), &found), 0);
    return found.dli_fname;
  }
};

TEST_F(Bindings, ALibraryKeepsItsOwnFunctionsOfHookedNames) {
  EXPECT_THAT(load({}), HasSubstr("own functions: 112, 4.5\noperator new: absent"));
}

TEST_F(Bindings, APlugInsConstructorMayWaitForAThreadThatMakesTheFirstNew) {
  EXPECT_THAT(load({"plain"}), HasSubstr("plain: 0 own calls"));
}

TEST_F(Bindings, EachPlugInOfACProgramKeepsItsOperatorsAndIsUnloaded) {
  EXPECT_THAT(load({"plain", "first", "second"}),
              HasSubstr("first: 4 own calls\nis unloaded\nsecond: 4 own calls\nis unloaded"));
}

TEST_F(Bindings, TheOperatorsOfAGlobalCppLibraryComeFirst) {
  EXPECT_THAT(load({"first"}, "libstdc++.so.6"), HasSubstr("first: 0 own calls"));
}

TEST_F(Bindings, AVersionedDefinitionStaysAPlugInsOwn) {
  EXPECT_THAT(load({"versioned"}, "libstdc++.so.6"), HasSubstr("versioned: 104 own calls"));
}

// glibc's debugging allocator has no default version, so dlsym passes over it.
TEST_F(Bindings, ALibraryThatHasOnlyAnOldVersionIsCalled) {
  const Environment checked{
      {"MALLOC_CHECK_", "3"},
      {"LD_PRELOAD", monitored().at("LD_PRELOAD") + " libc_malloc_debug.so.0"}};
  EXPECT_EQ(run({subject("endings"), "overflows_a_block_by_one"}, monitored()).status, 0);
  EXPECT_EQ(run({subject("endings"), "overflows_a_block_by_one"}, monitored(checked)).status,
            -SIGABRT);
}

// A version that was missing would leave some programs unmonitored, and one too many would give
// them a function of another ABI.
TEST_F(Bindings, EachHookHasTheVersionsOfItsFunction) {
  auto theirs = definitions_in(file_with("gnu_get_libc_version"));
  theirs.merge(definitions_in(file_with("_Znwm")));
  const auto ours = definitions_in(monitored().at("LD_PRELOAD"));
  ASSERT_GT(ours.size(), 100U);
  for (const auto& [symbol, unused] : ours) {
    ASSERT_TRUE(theirs.contains(symbol)) << symbol;
    const std::string name = symbol.substr(0, symbol.find('@') + 1);
    for (auto other = theirs.lower_bound(name);
         other != theirs.end() && other->first.starts_with(name); ++other)
      EXPECT_EQ(ours.contains(other->first), other->second == theirs.at(symbol)) << other->first;
  }
}

}  // namespace
}  // namespace ptmon::testing
