#include "tests/support/run_builder.h"

#include <algorithm>
#include <sstream>

#include "report/words.h"

namespace ptmon::testing {
namespace {

constexpr uint64_t kStep = 1000;

uint64_t address_of(char variable) { return uint64_t{0x1000} * static_cast<uint64_t>(variable); }

ObjectId object_for(AnalyzedRun& run, const Object& wanted) {
  const auto found =
      std::find_if(run.objects.begin(), run.objects.end(), [&](const Object& object) {
        return object.kind == wanted.kind && object.address == wanted.address;
      });
  const auto id = static_cast<ObjectId>(found - run.objects.begin());
  if (found != run.objects.end()) return id;
  run.objects.push_back(wanted);
  if (wanted.kind == ObjectKind::kMemory) {
    run.watches.push_back(
        {.object = id, .time = {0, format::kForever}, .planned = true, .from_start = true});
  }
  return id;
}

}  // namespace

SiteId RunBuilder::site(char name) {
  Site site;
  site.offset = static_cast<unsigned char>(name);
  site.function = std::string(1, name);
  site.module = "program";
  site.file = "program.c";
  site.line = name - 'a' + 1;
  return catalog_.add_site(site);
}

LocationId RunBuilder::location(char name) {
  const LocationId id = catalog_.location(
      {.module = {}, .offset = address_of(name), .kind = format::TargetKind::kGlobal});
  catalog_.name_location(id, std::string(1, name));
  return id;
}

AnalyzedRun RunBuilder::run(const std::string& words) {
  const std::map<char, std::pair<Op, ObjectKind>> meanings{
      {'R', {Op::kRead, ObjectKind::kMemory}},    {'W', {Op::kWrite, ObjectKind::kMemory}},
      {'A', {Op::kAllocate, ObjectKind::kBlock}}, {'F', {Op::kFree, ObjectKind::kBlock}},
      {'L', {Op::kLock, ObjectKind::kLock}},      {'U', {Op::kUnlock, ObjectKind::kLock}},
      {'>', {Op::kCreate, ObjectKind::kThread}},  {'<', {Op::kJoin, ObjectKind::kThread}}};
  AnalyzedRun run;
  std::map<ThreadId, uint32_t> iterations;
  std::istringstream stream(words);
  for (std::string word; stream >> word;) {
    const auto thread = static_cast<ThreadId>(word[0] - '0');
    if (word[1] == '+') {
      ++iterations[thread];
      continue;
    }
    const auto [op, kind] = meanings.at(word[1]);
    const bool is_thread = kind == ObjectKind::kThread;
    const Object object{kind, is_thread ? kNoLocation : location(word[2]),
                        is_thread ? static_cast<uint64_t>(word[2] - '0') : address_of(word[2]), 8};
    const uint64_t time = (run.events.size() + 1) * kStep;
    const SiteId where = is_thread ? kNoSite : site(word[3]);
    run.events.push_back(
        {{time - 10, time}, object_for(run, object), where, where, thread, iterations[thread], op});
  }
  run.process.dumped_at = (run.events.size() + 1) * kStep;
  return run;
}

localizer::PassingRuns RunBuilder::passing(std::vector<AnalyzedRun> runs) {
  const size_t count = runs.size();
  return {count, [all = std::move(runs)](size_t index) {
            return std::make_shared<const AnalyzedRun>(all[index]);
          }};
}

localizer::PassingRuns RunBuilder::passing(const std::vector<std::string>& runs) {
  std::vector<AnalyzedRun> timelines;
  timelines.reserve(runs.size());
  for (const std::string& words : runs) timelines.push_back(run(words));
  return passing(std::move(timelines));
}

void RunBuilder::feed_failure(AnalyzedRun& run, char variable, unsigned distance) {
  Failure& failure = run.failure ? *run.failure : run.failure.emplace();
  if (!run.events.empty()) failure.thread = run.events.back().thread;
  FailureRead& read = run.inference.reads.emplace_back();
  read.site = read.instruction = site('z');
  read.thread = failure.thread;
  read.address = address_of(variable);
  read.size = 8;
  read.distance = distance;
  read.location = location(variable);
  read.target = {.module = {},
                 .offset = address_of(variable),
                 .kind = format::TargetKind::kGlobal,
                 .length = 8};
}

std::string RunBuilder::text_of(const ptmon::Access& access) const {
  const std::string text = static_cast<char>(std::toupper(report::name_of(access.op)[0])) +
                           catalog_.site(access.site).function;
  return access.executed ? text : "(" + text + ")";
}

std::string RunBuilder::text_of(const ptmon::Finding& finding) const {
  std::string text;
  for (const ptmon::Access& access : finding.accesses)
    text += (text.empty() ? "" : " ") + text_of(access);
  return text;
}

}  // namespace ptmon::testing
