// The table of library calls, and the hooks that it must agree with.

#include "common/binary/library_calls.h"

#include <gmock/gmock.h>

#include <fstream>
#include <regex>
#include <set>
#include <sstream>

namespace ptmon::x86 {
namespace {

using Names = std::set<std::string>;

Names words_of(std::string_view text) {
  std::istringstream stream{std::string(text)};
  return {std::istream_iterator<std::string>(stream), {}};
}

Names exported_hooks() {
  std::stringstream script;
  script << std::ifstream(PTMON_SOURCE "/collector/exports.ld").rdbuf();
  const std::string text = script.str();
  const std::regex entry(R"(\s(\w+);)");
  Names hooks;
  for (std::sregex_iterator match(text.begin(), text.end(), entry), end; match != end; ++match)
    hooks.insert((*match)[1]);
  return hooks;
}

// Each name in the table, with its row.
std::vector<std::pair<std::string, const LibraryCall*>> all_names() {
  std::vector<std::pair<std::string, const LibraryCall*>> names;
  for (size_t row = 0; const LibraryCall* call = library_call_in_row(row); ++row) {
    for (const std::string& name : words_of(call->names)) names.emplace_back(name, call);
  }
  return names;
}

bool is_hooked(const LibraryCall& call) {
  return call.has(LibraryCall::kRecorded) || call.has(LibraryCall::kMayRecord) ||
         call.has(LibraryCall::kTrapped);
}

TEST(LibraryCalls, EveryHookThatRecordsHasARowThatSaysSo) {
  // These hooks keep the monitor working, or see the process end. They record no call.
  const Names silent = words_of(
      "_dl_find_object _Exit _exit abort quick_exit dlclose timer_create syscall prctl unshare "
      "setns chroot dup2 "
      "dup3 freopen freopen64 setcontext swapcontext sigaction sigaltstack signal sysv_signal "
      "__sysv_signal sigprocmask sigrelse pthread_sigmask initgroups setgroups setegid seteuid "
      "setgid setuid setregid setreuid setresgid setresuid");
  const Names hooks = exported_hooks();
  EXPECT_THAT(hooks, ::testing::IsSupersetOf(silent));
  for (const std::string& hook : hooks)
    EXPECT_NE(is_hooked(library_call(hook)), silent.contains(hook)) << hook;
}

TEST(LibraryCalls, EveryRowThatClaimsARecordHasAHook) {
  Names hooks = exported_hooks();
  // libstdc++ calls pthread_create and pthread_join for these.
  hooks.insert({"_ZNSt6thread15_M_start_thread", "_ZNSt6thread4joinEv"});
  for (const auto& [name, call] : all_names()) {
    const std::string stem = name.substr(0, name.find('*'));
    EXPECT_TRUE(!is_hooked(*call) || hooks.contains(stem)) << name;
  }
}

TEST(LibraryCalls, EachRoutineHasOneRowAndIsFoundThere) {
  for (const auto& [name, call] : all_names()) EXPECT_EQ(&library_call(name), call) << name;
  for (const char* symbol : {"", "main", "mallo", "malloc_usable_size", "_ZSt", "_ZNSt7__cxx11"})
    EXPECT_EQ(library_call(symbol).names, "") << symbol;
}

TEST(LibraryCalls, RecoveryTrustsOnlyRowsThatAreComplete) {
  for (const auto& [name, call] : all_names()) {
    if (call->role == RetryRole::kOpaque) continue;
    SCOPED_TRACE(name);
    EXPECT_FALSE(name.ends_with('*')) << "nobody has looked at all that a pattern matches";
    EXPECT_EQ(call->argument("?r"), std::nullopt);
    EXPECT_LE(call->argument_count(), 6U);
    EXPECT_TRUE(!call->is_undoable() || call->has(LibraryCall::kRecorded));
    EXPECT_TRUE(!call->is_repeatable() || !call->argument("wkcsdf"));
  }
}

TEST(LibraryCalls, FamiliesAreMatchedByTheirMangledNames) {
  EXPECT_EQ(effect_of("_ZSt20__throw_out_of_rangePKc"), CallEffect::kThrows);
  EXPECT_EQ(effect_of("_ZnwmSt11align_val_t"), CallEffect::kAllocates);
  EXPECT_EQ(library_call("_ZnwmSt11align_val_t").role, RetryRole::kOpaque);
  const std::string text = "_ZNSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEE";
  EXPECT_EQ(container_changed_by(text + "9_M_appendEPKcm"), 0U);
  EXPECT_EQ(container_changed_by(text + "5beginEv"), std::nullopt);
}

TEST(LibraryCalls, AFortifiedRoutineHasItsOwnOrderOfArguments) {
  EXPECT_EQ(library_call("__fgets_chk").argument("n"), 2U);
  EXPECT_EQ(library_call("__dprintf_chk").argument("f"), 2U);
  EXPECT_TRUE(never_returns(effect_of("__longjmp_chk")));
}

}  // namespace
}  // namespace ptmon::x86
