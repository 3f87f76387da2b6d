// A run goes into a dump and comes out as a Timeline and a finding. The runs are made up, on the
// code of real subjects.

#include <csignal>
#include <fstream>

#include "common/error.h"
#include "decoder/decoder.h"
#include "lab/record/lifetimes.h"
#include "lab/record/production_orders.h"
#include "lab/record/run_dump.h"
#include "lab/record/sharing.h"
#include "lab/record/trace_records.h"
#include "tests/lab/subject_file.h"
#include "tests/support/property.h"
#include "tests/support/system_test.h"

namespace ptmon::testing {
namespace {

using lab::Action;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

constexpr uint64_t kHeap = 0x7000'0000;

class Record : public SystemTest {
 protected:
  Record() { begin_run(); }

  void begin_run() {
    run_ = {};
    run_.pid = 77;
    run_.started_at = 1000;
    run_.modules = {file_.module()};
    run_.threads.resize(3);
    for (uint32_t i = 0; i < 3; ++i) run_.threads[i].key = i + 1;
  }

  lab::ProvenAccess add(uint32_t thread, Action action, uint64_t address, uint32_t size = 8) {
    const lab::Event& event =
        run_.events.emplace_back(lab::Event{.site = action == Action::kWrite ? write_ : read_,
                                            .address = address,
                                            .time = run_.events.size() + 1,
                                            .size = size,
                                            .thread = thread,
                                            .action = action});
    return {run_.step_of(event), event};
  }

  // The worker reads the pointer, and crashes before main can set it.
  lab::Proof fail_early() {
    const lab::ProvenAccess read = add(2, Action::kRead, global_);
    lab::ProvenAccess write = add(1, Action::kWrite, global_);
    write.executed = false;
    run_.events.pop_back();
    run_.outcome = {.ending = lab::Ending::kSignal, .code = SIGSEGV, .thread = 2};
    return {format::BugKind::kOrderViolation, {read, write}, {{0, 1}}, "null-dereference", 3, 2};
  }

  Timeline round_trip() {
    const fs::path path = lab::write_dump(folder(), run_);
    Timeline timeline = decoder_.decode(decoder::read_dump(path));
    fs::remove(path);
    return timeline;
  }

  void fail_in_production() {
    const Environment environment = monitored({{"PTMON_RECOVER", "off"}});
    ASSERT_NE(run({subject("late_config.O2"), "rw"}, environment).status, 0);
  }

  SubjectFile file_{subject("late_config.O0")};
  uint64_t global_ = file_.offset_of("current_config");
  lab::SiteKey read_ = file_.accesses_of("current_config").at(0);
  lab::SiteKey write_ = file_.accesses_of("current_config", true).at(0);
  lab::Run run_;
  decoder::Decoder decoder_;
};

// Each conflict of two threads over a byte is in the Timeline, and nothing is there that never ran.
TEST_F(Record, KeepsEveryConflictAndInventsNone) {
  expect_property([&](const std::vector<uint32_t>& choices) {
    begin_run();
    std::vector<uint32_t> lifetimes;
    uint32_t lifetime = 0;
    for (const uint32_t seed : choices) {
      const uint32_t bits = seed * 2654435761U >> 8;
      const Action action = bits % 16 == 0  ? Action::kAllocate
                            : bits % 2 == 0 ? Action::kRead
                                            : Action::kWrite;
      const bool allocates = action == Action::kAllocate;
      add(1 + (bits >> 4) % 3, action, kHeap + (allocates ? 0 : (bits >> 8) % 96),
          allocates ? 128 : 1U << (bits >> 16) % 5);
      lifetimes.push_back(lifetime += allocates ? 1 : 0);
    }
    const Timeline timeline = round_trip();
    std::vector<std::set<ObjectId>> objects(run_.events.size());
    for (const ptmon::Event& event : timeline.events) {
      if (event.provenance != Provenance::kProbe) continue;
      const size_t index = event.time.end - run_.started_at - 1;
      const lab::Event& real = run_.events.at(index);
      const ptmon::Object& object = timeline.objects[event.object];
      RC_ASSERT(event.thread == real.thread && (event.op == Op::kWrite) == real.writes());
      RC_ASSERT(object.address >= real.address &&
                object.address + object.size <= real.address + real.size);
      objects[index].insert(event.object);
    }
    for (size_t i = 0; i < objects.size(); ++i) {
      for (size_t j = 0; j < i; ++j) {
        const lab::Event& a = run_.events[i];
        const lab::Event& b = run_.events[j];
        if (!a.is_access() || !b.is_access() || a.thread == b.thread) continue;
        const bool overlap = a.address < b.address + b.size && b.address < a.address + a.size;
        const bool meet = std::any_of(objects[i].begin(), objects[i].end(),
                                      [&](auto object) { return objects[j].contains(object); });
        RC_ASSERT(meet == (overlap && lifetimes[i] == lifetimes[j]));
      }
    }
  });
}

TEST_F(Record, LeavesOutMemoryOfOneThreadUnlessAnotherFreesIt) {
  add(1, Action::kAllocate, kHeap, 16);
  add(1, Action::kWrite, kHeap);
  add(1, Action::kFree, kHeap);
  EXPECT_THAT(lab::find_sharing(run_, nullptr).cells, IsEmpty());
  run_.events.back().thread = 2;
  EXPECT_EQ(lab::find_sharing(run_, nullptr).cells.size(), 1);
}

TEST_F(Record, NumbersTheTurnsOfALoop) {
  add(1, Action::kWrite, global_);
  for (int turn = 0; turn < 3; ++turn) add(2, Action::kRead, global_);
  const Timeline timeline = round_trip();
  std::vector<uint32_t> iterations;
  for (const ptmon::Event& event : timeline.events) iterations.push_back(event.iteration);
  EXPECT_THAT(iterations, ElementsAre(0, 0, 1, 2));
  EXPECT_EQ(decoder_.catalog().location_name(timeline.objects.at(0).location), "current_config");
}

TEST_F(Record, DropsTheEarlyAccessesOfTheBusiestMemoryFirst) {
  add(1, Action::kWrite, global_);
  add(2, Action::kRead, global_);
  for (uint32_t turn = 0; turn < 100; ++turn) add(1 + turn % 2, Action::kWrite, kHeap);
  const lab::TraceRecords records = lab::select_records(run_, nullptr, {.accesses = 22});
  ASSERT_EQ(records.accesses.size(), 22);
  EXPECT_EQ(records.head.accesses_dropped, 80);
  EXPECT_EQ(records.cells[records.accesses[0].cell].address, global_);
  EXPECT_EQ(records.cells[records.accesses[0].cell].whole_since, 0);
  EXPECT_EQ(records.cells[records.accesses[2].cell].whole_since, records.accesses[2].time);
}

TEST_F(Record, ReportsAProofAsConfirmed) {
  lab::write_dump(folder(), run_);
  const lab::Proof proof = fail_early();
  lab::write_dump(folder(), run_, {.proof = &proof});
  std::ofstream(fs::path(folder()) / format::kReplayFileName) << "{}";
  const Report found = report();
  EXPECT_EQ(found.errors, "");
  EXPECT_EQ(std::pair(found.failed, found.passed), std::pair(1, 1));
  ASSERT_EQ(found.findings.size(), 1);
  const ReportedFinding& finding = found.findings[0];
  EXPECT_EQ(finding.evidence + " " + finding.kind, "confirmed order-violation");
  EXPECT_THAT(finding.variables, ElementsAre("current_config"));
  ASSERT_EQ(finding.accesses.size(), 2);
  EXPECT_EQ(std::pair(finding.accesses[0].line, finding.accesses[1].line), std::pair(12, 19));
  EXPECT_FALSE(finding.accesses[1].executed);
  EXPECT_THAT(run(pt_localize({folder()})).output, HasSubstr("Next: ptmon replay"));
}

TEST_F(Record, ReportsNothingOfAFailureWithoutAProof) {
  fail_early();
  lab::write_dump(folder(), run_);
  const Report found = report();
  EXPECT_THAT(found.symptoms, ElementsAre("SIGSEGV"));
  EXPECT_THAT(found.findings, IsEmpty());
}

TEST_F(Record, AProofAbsorbsTheSameFindingFromAnotherBuildInProduction) {
  fail_in_production();
  const lab::Proof proof = fail_early();
  lab::write_dump(folder(), run_, {.proof = &proof});
  const Report found = report();
  ASSERT_EQ(found.findings.size(), 1);
  EXPECT_EQ(found.findings[0].evidence, "confirmed");
  EXPECT_EQ(found.findings[0].failed_runs, 2);
}

TEST_F(Record, TakesOrdersFromProductionAlone) {
  const lab::Proof proof = fail_early();
  EXPECT_THAT(lab::read_production_orders(folder(), run_).orders, IsEmpty());
  lab::write_dump(folder(), run_, {.proof = &proof});
  EXPECT_THAT(lab::read_production_orders(folder(), run_).orders, IsEmpty());

  fail_in_production();
  const lab::ProductionOrders foreign = lab::read_production_orders(folder(), run_);
  EXPECT_THAT(foreign.warnings, ElementsAre(HasSubstr("does not run")));
  add(1, Action::kWrite, global_);
  const lab::ProductionOrders orders = lab::read_production_orders(folder(), run_);
  ASSERT_FALSE(orders.orders.empty());
  EXPECT_THAT(orders.orders[0].accesses, ElementsAre(ElementsAre(read_), ElementsAre(write_)));
}

TEST_F(Record, RefusesATraceThatNamesWhatItLacks) {
  lab::TraceRecords records;
  records.accesses.push_back({.site = 5});
  std::string contents;
  format::RecordWriter writer(format::kDumpMagic, contents);
  writer.write(format::Process{.pid = 1});
  writer.write(records.head);
  records.write(writer);
  writer.finish();
  std::ofstream(scratch() / "bad.ptdump") << contents;
  const Outcome outcome = run(pt_localize({"timeline", scratch() / "bad.ptdump"}));
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.errors, HasSubstr("corrupt"));
}

TEST_F(Record, SaysWhyItCannotWrite) {
  std::ofstream(scratch() / "file") << "in the way";
  EXPECT_THROW(lab::write_dump(scratch() / "file", run_), Error);
}

TEST(Lifetimes, AgreeWithATableOfBytes) {
  expect_property([](const std::vector<std::pair<uint8_t, uint8_t>>& blocks) {
    lab::Lifetimes lifetimes;
    std::vector<uint32_t> table(512);
    for (const auto& [address, size] : blocks) {
      std::fill_n(&table[address], std::max<int>(size, 1), lifetimes.begin(address, size));
    }
    for (size_t address = 0; address < table.size(); ++address) {
      RC_ASSERT(lifetimes.at(address) == table[address]);
    }
  });
}

}  // namespace
}  // namespace ptmon::testing
