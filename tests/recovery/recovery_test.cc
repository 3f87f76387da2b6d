// Recovery's decisions on plain data, and its view of this very process.

#include <gmock/gmock.h>
#include <gnu/libc-version.h>
#include <sys/auxv.h>

#include "analysis/x86/image.h"
#include "analysis/x86/unwind_table.h"
#include "collector/host/options.h"
#include "collector/rollback/freed_memory.h"
#include "collector/rollback/reports.h"
#include "collector/rollback/retry_policy.h"
#include "recovery/fix_site.h"
#include "recovery/frame_index.h"
#include "recovery/loaded_code.h"
#include "recovery/static_site.h"
#include "tests/support/property.h"

namespace ptmon::collector {
namespace {

using format::SyncOp;
using os::kMicrosecond;
using os::kMillisecond;
using os::kSecond;

TEST(RetryPolicy, BacksOffButStaysUnderAMillisecondWhenBlind) {
  RetryPolicy policy;
  policy.start(kSecond);
  const uint64_t first = policy.next_pause(false);
  uint64_t last = 0;
  for (int attempt = 0; attempt < 100; ++attempt) last = policy.next_pause(false);
  EXPECT_GT(last, first);
  EXPECT_LT(last, kMillisecond / 2);
  EXPECT_GT(policy.next_pause(true), last);
}

TEST(RetryPolicy, RunsOutOnlyAfterItsTimeAndARetry) {
  RetryPolicy policy;
  policy.start(kSecond);
  EXPECT_FALSE(policy.has_run_out(10 * kSecond, kSecond));
  policy.next_pause(true);
  EXPECT_FALSE(policy.has_run_out(2 * kSecond - 1, kSecond));
  EXPECT_TRUE(policy.has_run_out(2 * kSecond, kSecond));
  policy.exclude(kSecond);
  EXPECT_FALSE(policy.has_run_out(2 * kSecond, kSecond));
}

TEST(RetryPolicy, OnlyWhatNoHandlerOrSlowRegionExplainsProvesProgress) {
  EXPECT_TRUE(RetryPolicy::proves_progress({.has_other_state = true, .host_has_handlers = true}));
  EXPECT_TRUE(RetryPolicy::proves_progress({.made_other_calls = true}));
  EXPECT_FALSE(RetryPolicy::proves_progress({.made_other_calls = true, .host_has_handlers = true}));
  EXPECT_FALSE(
      RetryPolicy::proves_progress({.wall_time = kSecond, .cpu_time = kSecond, .blocked = true}));
}

TEST(RetryPolicy, OnlyLikelyProgressGivesTimeBack) {
  const auto has_run_out_after = [](RetryEvidence evidence) {
    RetryPolicy policy;
    policy.start(kSecond);
    policy.next_pause(true);
    evidence.wall_time = kSecond;
    policy.refund_if_likely_progress(evidence, 2 * kSecond);
    return policy.has_run_out(2 * kSecond, 500 * kMillisecond);
  };
  EXPECT_FALSE(has_run_out_after({.blocked = true}));
  EXPECT_FALSE(has_run_out_after({.cpu_time = kSecond}));
  EXPECT_FALSE(has_run_out_after({.repeated_own_calls = true, .region_has_calls = true}));
  EXPECT_FALSE(has_run_out_after({.blocked = true, .region_has_loop = true}));
  EXPECT_TRUE(
      has_run_out_after({.blocked = true, .region_has_loop = true, .host_has_handlers = true}));
  EXPECT_TRUE(has_run_out_after({.cpu_time = 600 * kMicrosecond})) << "it was only preempted";
  EXPECT_TRUE(has_run_out_after({.blocked = true, .had_signals_pending = true}));
  EXPECT_TRUE(has_run_out_after({.cpu_time = kSecond, .blocked = true, .region_has_loop = true}));
  EXPECT_TRUE(
      has_run_out_after({.made_other_calls = true, .blocked = true, .region_has_calls = true}));
}

TEST(RetryPolicy, AFailureThatKeepsPassingInABusyLoopNeverRunsOut) {
  RetryPolicy policy;
  policy.start(kSecond);
  for (uint64_t time = kSecond; time < 10 * kSecond; time += 2 * kMillisecond) {
    policy.next_pause(true);
    policy.refund_if_likely_progress({.wall_time = 20 * kMicrosecond}, time + kMicrosecond);
    policy.refund_if_likely_progress({.wall_time = kMillisecond, .cpu_time = kMillisecond},
                                     time + 2 * kMillisecond);
  }
  EXPECT_FALSE(policy.has_run_out(10 * kSecond, 10 * kMillisecond));
}

TEST(RetryPolicy, FailuresThatTakeTurnsAreNewOnlyOnce) {
  RetryPolicy policy;
  EXPECT_TRUE(policy.is_new_site(1) && policy.is_new_site(2));
  policy.start(kSecond);
  EXPECT_FALSE(policy.is_new_site(1) || policy.is_new_site(2));
  policy.forget_sites();
  EXPECT_TRUE(policy.is_new_site(1));
}

TEST(DumpAllowance, GivesEachSiteOneAndAllAFewAMinute) {
  DumpAllowance allowance;
  int taken = 0;
  for (int i = 0; i < 100; ++i) taken += allowance.take(0x1000, 1000 * kSecond) ? 1 : 0;
  EXPECT_EQ(taken, 4);
  EXPECT_TRUE(allowance.take(0x2000, 1000 * kSecond));
  EXPECT_TRUE(allowance.take(0x1000, 1061 * kSecond));
  EXPECT_FALSE(allowance.take(0x1000, 1062 * kSecond));
}

class Rings {
 public:
  Rings() {
    for (ThreadSlot*& slot : slots_) (slot = table_->claim(0))->state = ThreadState::kRunning;
  }
  void add(size_t thread, SyncOp op, uint64_t block, uint64_t size, uint64_t time) {
    slots_.at(thread)->ring.append({block, 0, format::SyncEvent::pack(op, size), time});
  }
  bool is_freed(const UsedAddress& used) { return find_freed(*table_, std::span(&used, 1)) == 0; }

 private:
  std::unique_ptr<ThreadTable> table_ = std::make_unique<ThreadTable>();
  std::array<ThreadSlot*, 3> slots_{};
};

TEST(FreedMemory, FollowsAnyHistoryOfTimestampedCalls) {
  testing::expect_property([](const std::vector<std::pair<uint8_t, uint8_t>>& calls) {
    Rings rings;
    std::map<uint64_t, bool> is_live;
    uint64_t time = 0;
    for (const auto& [thread, choice] : calls) {
      const uint64_t block = 0x100000 + 0x100 * uint64_t{choice % 4U};
      const bool allocates = is_live[block] = !is_live[block];
      rings.add(thread % 3U, allocates ? SyncOp::kAlloc : SyncOp::kFree, block,
                allocates ? 0x80 : 0, ++time);
    }
    for (const auto& [block, live] : is_live) {
      RC_ASSERT(rings.is_freed({block + 0x78, block}) == !live);
      RC_ASSERT(!rings.is_freed({block + 0x80, block + 0x80}));
    }
  });
}

TEST(FreedMemory, ABlockThatWasReusedIsGoneForWhoeverKnewItBefore) {
  Rings rings;
  rings.add(0, SyncOp::kAlloc, 0x100000, 32, 10);
  rings.add(0, SyncOp::kFree, 0x100000, 0, 20);
  rings.add(1, SyncOp::kAlloc, 0x100000, 32, 30);
  EXPECT_TRUE(rings.is_freed({0x100008, 0x100000, 15}));
  EXPECT_FALSE(rings.is_freed({0x100008, 0x100000, 35}));
  rings.add(2, SyncOp::kAlloc, 0x100000, 32, 50);
  EXPECT_TRUE(rings.is_freed({0x100008, 0x100000, 40, 40})) << "the free was not recorded";
}

TEST(FreedMemory, DoubtCountsAsFreed) {
  Rings rings;
  rings.add(0, SyncOp::kFree, 0x100000, 0, 0);
  rings.add(1, SyncOp::kAlloc, 0x100000, 32, 30);
  EXPECT_TRUE(rings.is_freed({0x100008, 0x100000})) << "the free has no stamp";
  rings.add(2, SyncOp::kFree, 0x200000, 0, 40);
  EXPECT_TRUE(rings.is_freed({0x200400, 0x200000})) << "the allocation has been lost";
}

TEST(RecoverySettings, AreReadAsPeopleTypeThem) {
  const auto options_from = [](const char* entry) {
    Options options;
    parse_options(std::array<const char*, 2>{entry, nullptr}.data(), options);
    return options;
  };
  for (const char* entry :
       {"PTMON_RECOVER=off", "PTMON_RECOVER= OFF\r", "PTMON_RECOVER=0", "PTMON_RECOVER_MS=0"}) {
    EXPECT_FALSE(options_from(entry).recovers()) << entry;
  }
  EXPECT_EQ(options_from("PTMON_RECOVER_MS= 2000 ").recover_ms, 2000U);
  for (const char* entry :
       {"PTMON_RECOVER=maybe", "PTMON_RECOVER_MS=2s", "PTMON_RECOVER_MS=-1",
        "PTMON_RECOVER_DEPTH=9", "PTMON_FIX=server.c:12", "PTMON_FIX=a+1,a+2,a+3"}) {
    const Options options = options_from(entry);
    EXPECT_THAT(std::string(options.complaints.view()), ::testing::HasSubstr(entry));
    EXPECT_TRUE(options.recovers() && options.recover_ms == 500 && options.fix_sites.empty());
  }
}

TEST(FixSite, ReadsBackWhatIsWritten) {
  testing::expect_property([](uint64_t offset, uint64_t call) {
    os::Text<128> text;
    text << "/opt/libstdc++.so+" << os::Hex{offset} << ":" << os::Hex{call};
    const recovery::FixSite site =
        recovery::FixSite::parse(text.view()).value_or(recovery::FixSite());
    RC_ASSERT(site.module == "libstdc++.so");
    RC_ASSERT(std::vector(site.offsets.begin(), site.offsets.end()) == (std::vector{offset, call}));
  });
}

TEST(FunctionNames, MatchSymbolsOfCAndCxx) {
  using recovery::symbol_names_function;
  for (const char* symbol :
       {"fail", "fail.constprop.0", "_Z4failPKc", "_ZL4failv", "_ZN12_GLOBAL__N_14failEv"}) {
    EXPECT_TRUE(symbol_names_function(symbol, "fail")) << symbol;
  }
  for (const char* symbol :
       {"failed", "fail.cold", "_Z6failedv", "_ZN4fail3nowEv", "_ZN2db4failEv"}) {
    EXPECT_FALSE(symbol_names_function(symbol, "fail")) << symbol;
  }
  EXPECT_TRUE(symbol_names_function("_ZN2db4failEv", "db::fail"));
}

TEST(LoadedCode, KnowsTheVersionThatAnImportAsksFor) {
  const auto c_library = reinterpret_cast<uint64_t>(gnu_get_libc_version());
  const auto* headers = reinterpret_cast<const Elf64_Phdr*>(getauxval(AT_PHDR));
  recovery::LoadedCode code({.c_library = c_library,
                             .executable_segments = {headers, getauxval(AT_PHNUM)},
                             .patches = {}});
  uint64_t slot = 0;
  asm("lea gnu_get_libc_release@GOTPCREL(%%rip), %0" : "=r"(slot));
  const auto import = code.import_in(slot).value_or(recovery::Code::Import());
  EXPECT_EQ(import.name, "gnu_get_libc_release");
  EXPECT_EQ(import.version, "GLIBC_2.2.5");
}

TEST(LoadedCode, AgreesWithLibdwOnTheCLibrary) {
  const auto landmark = reinterpret_cast<uint64_t>(gnu_get_libc_version());
  recovery::LoadedCode code({.c_library = landmark, .executable_segments = {}, .patches = {}});
  const auto place = code.module_offset_of(landmark).value_or(recovery::LoadedCode::ModuleOffset());
  const uint64_t bias = landmark - place.offset;
  const x86::Image image{std::string(place.path)};
  ASSERT_GT(image.code_ranges().size(), 1000U);
  size_t compared = 0;
  for (const x86::Range& range : image.code_ranges()) {
    const uint64_t middle = (range.begin + range.end) / 2;
    if (range.begin == range.end) continue;
    const auto found = range_at(code, bias + middle).value_or(recovery::CodeRange());
    ASSERT_EQ(std::pair(found.begin - bias, found.end - bias), std::pair(range.begin, range.end));
    const auto ours = code.frame_base(bias + middle);
    const auto theirs = image.unwind_table().frame_base(middle);
    if (!ours || !theirs) continue;
    ASSERT_EQ(std::pair(ours->reg, ours->offset), std::pair(theirs->reg, theirs->offset));
    ++compared;
  }
  EXPECT_GT(compared, image.code_ranges().size() * 9 / 10);
}

}  // namespace
}  // namespace ptmon::collector
