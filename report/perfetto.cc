// A Timeline, and a finding in it, for the Perfetto viewer.

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <map>
#include <set>

#include "common/error.h"
#include "localizer/evidence/pairs.h"
#include "report/perfetto_layout.h"
#include "report/timeline_view.h"
#include "report/trace_event_writer.h"
#include "report/wording.h"

namespace ptmon::report {
namespace {

using Json = TraceEventWriter::Json;
using Slot = TraceEventWriter::Slot;
using Track = TraceEventWriter::Track;

std::string hex(uint64_t value) { return fmt::format("{:#x}", value); }
Slot slot_on(Track track, const Extent& extent) { return {track, extent.begin, extent.length}; }

std::vector<localizer::AccessPair> cross_thread_pairs(const AnalyzedRun& run) {
  std::vector<localizer::AccessPair> pairs;
  localizer::extract_pairs(run, localizer::Coverage(run), pairs);
  std::erase_if(pairs, [](const localizer::AccessPair& pair) {
    return pair.head == localizer::AccessPair::kInitialValue;
  });
  return pairs;
}

// The latest are nearest to the failure, but a hot pair of sites must not crowd out a rare one.
std::vector<localizer::AccessPair> pairs_to_draw(const AnalyzedRun& run,
                                                 std::vector<localizer::AccessPair> pairs) {
  if (pairs.size() <= kMostPairArrows) return pairs;
  std::set<std::tuple<LocationId, localizer::AccessKey, localizer::AccessKey>> seen;
  std::vector<localizer::AccessPair> chosen;
  std::vector<localizer::AccessPair> repeats;
  for (auto pair = pairs.rbegin(); pair != pairs.rend(); ++pair) {
    const Event& tail = run.events[pair->tail];
    const bool is_new = seen.emplace(run.objects[tail.object].location, head_key(run, *pair),
                                     localizer::key_of(tail))
                            .second;
    (is_new ? chosen : repeats).push_back(*pair);
  }
  chosen.insert(chosen.end(), repeats.begin(), repeats.end());
  chosen.resize(kMostPairArrows);
  return chosen;
}

// What the hardware recorded of one thread.
struct Hardware {
  std::vector<const Sample*> samples;
  std::vector<const Path*> paths;
  std::vector<const Gap*> gaps;
};

Interval interval_of(const Sample& sample) { return {sample.time, sample.time}; }
Interval interval_of(const Path& path) { return path.time; }
Interval interval_of(const Gap& gap) { return gap.time; }

struct Label {
  std::string_view category;
  std::string name;
  Json args = Json::object();
};

class Drawing {
 public:
  Drawing(const Catalog& catalog, const AnalyzedRun& run, const Finding* finding)
      : catalog_(catalog),
        run_(run),
        finding_(finding),
        layout_(run, finding != nullptr ? std::span(finding->accesses) : std::span<const Access>()),
        writer_(run.process.pid, run.program) {}

  std::string draw() && {
    std::vector<localizer::AccessPair> pairs = cross_thread_pairs(run_);
    const size_t pair_count = pairs.size();
    pairs = pairs_to_draw(run_, std::move(pairs));
    draw_run(pair_count, pairs.size());
    if (finding_ != nullptr) draw_finding(*finding_);
    draw_threads();
    for (const Mark& mark : layout_.marks()) draw_slice(slot_of(mark), label_of(mark));
    for (const localizer::AccessPair& pair : pairs) draw_pair(pair);
    if (finding_ != nullptr) draw_failing_order(*finding_);
    return std::move(writer_).finish();
  }

 private:
  [[nodiscard]] Slot slot_of(const Mark& mark) const {
    return slot_on(tracks_.at(mark.thread), mark.extent);
  }

  void add_site(Json& args, SiteId site) const {
    if (site == kNoSite) return;
    args["position"] = catalog_.position(site);
    const std::string& function = catalog_.site(site).function;
    if (!function.empty()) args["function"] = function;
  }

  void add_interval(Json& args, const Interval& time) const {
    const auto bound = [&](uint64_t at) {
      return at != format::kForever ? Json(since_start(run_, at)) : Json("unknown");
    };
    args["begin_ns"] = bound(time.begin);
    args["end_ns"] = bound(time.end);
  }

  [[nodiscard]] std::string object_name(const Object& object) const {
    const bool is_unknown = object.address == 0 && catalog_.location_name(object.location).empty();
    return is_unknown ? "an unknown address" : name_of(catalog_, object);
  }

  [[nodiscard]] Label label_of(const Event& event) const {
    const Object& object = run_.objects[event.object];
    Label label{"event", fmt::format("{} {}", name_of(event.op), object_name(object))};
    add_site(label.args, event.site);
    label.args["provenance"] = name_of(event.provenance);
    if (object.address != 0 && object.kind != ObjectKind::kThread)
      label.args["address"] = hex(object.address);
    add_interval(label.args, event.time);
    return label;
  }

  [[nodiscard]] Label label_of(const Access& access, const Event* event) const {
    Label label = event != nullptr ? label_of(*event) : Label{};
    const std::string& variable = catalog_.location_name(access.location);
    if (event == nullptr || !variable.empty()) {
      label.name = fmt::format("{} {}", name_of(access.original_op),
                               variable.empty() ? "a block" : variable);
    }
    const auto step = &access - finding_->accesses.data() + 1;
    label.category = "finding";
    label.name = fmt::format("[{}/{}] {}{}", step, finding_->accesses.size(), label.name,
                             access.executed ? "" : " (never ran)");
    add_site(label.args, access.site);
    label.args["executed"] = access.executed;
    if (event == nullptr && access.executed) label.args["end_ns"] = since_start(run_, access.time);
    return label;
  }

  [[nodiscard]] Label label_of(const Failure& failure) const {
    Label label{"failure", fmt::format("{}: {}", run_.was_recovered() ? "recovered" : "failure",
                                       failure.symptom)};
    add_site(label.args, failure.site);
    if (!failure.detail.empty()) label.args["detail"] = failure.detail;
    if (failure.recovery) label.args["recovery"] = name_of(failure.recovery->record.outcome);
    label.args["time_ns"] = since_start(run_, time_of_failure(run_));
    return label;
  }

  [[nodiscard]] Label label_of(const Mark& mark) const {
    if (mark.access != nullptr) return label_of(*mark.access, mark.event);
    if (mark.event != nullptr) return label_of(*mark.event);
    return label_of(run_.failure.value_or(Failure{}));
  }

  [[nodiscard]] Label label_of(const Sample& sample) const {
    Label label{"sample", sample.is_contended ? "contended sample" : "sample"};
    add_site(label.args, sample.site);
    label.args["instruction"] = hex(sample.instruction);
    if (sample.address != 0) {
      label.name += sample.is_store ? ": write" : ": read";
      label.args["address"] = hex(sample.address);
    }
    if (sample.weight != 0) label.args["weight"] = sample.weight;
    label.args["time_ns"] = since_start(run_, sample.time);
    return label;
  }

  [[nodiscard]] Label label_of(const Path& path) const {
    Label label{
        "path", "path", {{"instructions", path.instructions}, {"blocks", path.blocks.size()}}};
    if (!path.blocks.empty()) {
      label.args["first_block"] = hex(path.blocks.front().address());
      label.args["last_block"] = hex(path.blocks.back().address());
    }
    add_interval(label.args, path.time);
    return label;
  }

  [[nodiscard]] Label label_of(const Gap& gap) const {
    Label label{"gap", fmt::format("gap: {}", name_of(gap.cause)), {{"cause", name_of(gap.cause)}}};
    if (gap.address != 0) label.args["address"] = hex(gap.address);
    add_interval(label.args, gap.time);
    return label;
  }

  void draw_slice(const Slot& slot, Label label) {
    writer_.add_slice(slot, label.category, label.name, std::move(label.args));
  }

  void draw_run(size_t pairs, size_t pairs_drawn) {
    Label label{"run",
                std::string(verdict_of(run_)),
                {{"file", run_.dump}, {"pairs", pairs}, {"pairs_drawn", pairs_drawn}}};
    if (pairs_drawn < pairs)
      label.name += fmt::format(", with arrows for {} of {} pairs", pairs_drawn, pairs);
    for (const Thread& thread : run_.threads) {
      if (thread.events_lost != 0)
        label.args["calls_overwritten"][fmt::format("T{}", thread.number)] = thread.events_lost;
    }
    if (!run_.notes.empty()) label.args["notes"] = run_.notes;
    if (!run_.missing_binaries.empty()) label.args["missing_binaries"] = run_.missing_binaries;
    draw_slice(slot_on(writer_.add_track("Run"), layout_.whole()), std::move(label));
  }

  // Marks are too narrow to be found in a whole run, so this one spans them.
  void draw_finding(const Finding& finding) {
    if (finding.accesses.empty()) return;
    uint64_t begin = UINT64_MAX;
    uint64_t end = 0;
    for (size_t i = 0; i < finding.accesses.size(); ++i) {
      begin = std::min(begin, layout_.mark_of_access(i).extent.begin);
      end = std::max(end, layout_.mark_of_access(i).extent.end());
    }
    Label label{
        "summary",
        std::string(name_of(finding.kind())),
        {{"evidence", name_of(finding.evidence)}, {"summary", what_went_wrong(catalog_, finding)}}};
    if (const auto variables = variables_of(catalog_, finding.accesses); !variables.empty())
      label.name += fmt::format(" on {}", fmt::join(variables, ", "));
    if (const std::string runs = passing_runs_in_words(catalog_, finding); !runs.empty())
      label.args["passing_runs"] = runs;
    draw_slice({writer_.add_track("Finding"), begin, end - begin}, std::move(label));
  }

  template <typename Item>
  void draw_track(const std::string& name, std::vector<const Item*> items) {
    if (items.empty()) return;
    std::ranges::stable_sort(items, [](const Item* a, const Item* b) {
      return interval_of(*a).begin < interval_of(*b).begin;
    });
    const Track track = writer_.add_track(name);
    Extent extent;
    for (const Item* item : items) {
      extent = layout_.next_after(extent, interval_of(*item));
      draw_slice(slot_on(track, extent), label_of(*item));
    }
  }

  // A path's interval runs on through the gap that ends it, so on one track it would hide the gap.
  void draw_hardware(const std::string& owner, Hardware hardware) {
    draw_track(owner + " samples", std::move(hardware.samples));
    draw_track(owner + " PT paths", std::move(hardware.paths));
    draw_track(owner + " PT gaps", std::move(hardware.gaps));
  }

  void draw_threads() {
    std::map<uint32_t, Hardware> by_tid;
    if (run_.trace) {
      for (const Path& path : run_.trace->paths) by_tid[path.tid].paths.push_back(&path);
      for (const Gap& gap : run_.trace->gaps) by_tid[gap.tid].gaps.push_back(&gap);
    }
    struct Row {
      const Thread* thread = nullptr;
      Hardware hardware;
    };
    std::map<ThreadId, Row> rows;
    // A tid can be used again, and a trace is of the latest thread that had it.
    for (auto thread = run_.threads.rbegin(); thread != run_.threads.rend(); ++thread) {
      auto traced = by_tid.extract(thread->tid);
      rows[thread->number] = {&*thread, traced ? std::move(traced.mapped()) : Hardware{}};
    }
    for (const Sample& sample : run_.samples)
      rows[sample.thread].hardware.samples.push_back(&sample);
    // An access that never ran may be that of a thread that never started.
    for (const Mark& mark : layout_.marks()) rows.try_emplace(mark.thread);

    for (auto& [number, row] : rows) {
      const std::string owner = number != 0 ? fmt::format("T{}", number) : "Process";
      const bool has_name = row.thread != nullptr && !row.thread->name.empty();
      tracks_[number] = writer_.add_track(has_name ? owner + " " + row.thread->name : owner,
                                          row.thread != nullptr ? row.thread->tid : 0);
      draw_hardware(owner, std::move(row.hardware));
    }
    for (auto& [tid, hardware] : by_tid)
      draw_hardware(fmt::format("tid {}", tid), std::move(hardware));
  }

  // Perfetto rejects an arrow that ends before it starts.
  void draw_arrow(const Mark& a, const Mark& b, std::string_view category,
                  const std::string& name) {
    const bool is_forward = a.extent.begin < b.extent.begin;
    writer_.add_arrow(slot_of(is_forward ? a : b), slot_of(is_forward ? b : a), category, name);
  }

  void draw_pair(const localizer::AccessPair& pair) {
    draw_arrow(layout_.marks()[pair.head], layout_.marks()[pair.tail], "pair",
               pair.exact ? "exact pair" : "inexact pair");
  }

  void draw_failing_order(const Finding& finding) {
    for (size_t i = 1; i < finding.accesses.size(); ++i) {
      draw_arrow(layout_.mark_of_access(i - 1), layout_.mark_of_access(i), "finding",
                 "failing order");
    }
  }

  const Catalog& catalog_;
  const AnalyzedRun& run_;
  const Finding* finding_;
  PerfettoLayout layout_;
  TraceEventWriter writer_;
  std::map<ThreadId, Track> tracks_;
};

}  // namespace

std::string timeline_as_perfetto(const Catalog& catalog, const AnalyzedRun& run) {
  return Drawing(catalog, run, nullptr).draw();
}

std::string report_as_perfetto(const Report& report) {
  const std::vector<AnalyzedRun>& failed = report.runs.failed;
  if (failed.empty()) {
    throw Error(
        fmt::format("no run in {} has failed, and this format shows a failed run. "
                    "For any one dump, run `pt-localize timeline FILE --format perfetto`",
                    report.folder));
  }
  if (!report.analysis.findings.empty()) {
    const Finding& top = report.analysis.findings.front();
    for (const AnalyzedRun& run : failed) {
      if (run.dump == top.dump) return Drawing(report.catalog, run, &top).draw();
    }
  }
  return timeline_as_perfetto(report.catalog, failed.back());
}

}  // namespace ptmon::report
