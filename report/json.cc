#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "localizer/evidence/call_stack.h"
#include "report/timeline_view.h"
#include "report/wording.h"

namespace ptmon::report {
namespace {

using Json = nlohmann::ordered_json;

constexpr int kSchema = 1;

std::string hex(uint64_t value) { return fmt::format("{:#x}", value); }
Json text_or_null(const std::string& text) { return text.empty() ? Json() : Json(text); }

// Paths need not be UTF-8.
std::string serialized(const Json& json) {
  return json.dump(2, ' ', false, Json::error_handler_t::replace) + "\n";
}

Json with_site(Json json, const Catalog& catalog, SiteId id) {
  const Site& site = catalog.site(id);
  json["function"] = text_or_null(site.function);
  json["file"] = text_or_null(site.file);
  json["line"] = site.file.empty() ? Json() : Json(site.line);
  json["module"] = text_or_null(site.module);
  json["offset"] = site.module.empty() ? Json() : Json(hex(site.offset));
  return json;
}

// As a tree, a million events would take gigabytes. So they go straight into the text, where the
// top level has an empty array for them. No string can hold a line break, so that is found safely.
template <typename Convert>
std::string with_events(const std::string& text, const std::vector<Event>& events,
                        Convert convert) {
  constexpr std::string_view kOpening = "\n  \"events\": [";
  const size_t split = text.find(kOpening) + kOpening.size();
  std::string whole = text.substr(0, split);
  for (const Event& event : events) {
    whole += &event == events.data() ? "\n    " : ",\n    ";
    whole += convert(event).dump(-1, ' ', false, Json::error_handler_t::replace);
  }
  whole.append(events.empty() ? "" : "\n  ").append(text, split);
  return whole;
}

template <typename Items, typename Convert>
Json array_of(const Items& items, Convert convert) {
  Json array = Json::array();
  for (const auto& item : items) array.push_back(convert(item));
  return array;
}

Json stack_json(const Catalog& catalog, std::span<const SiteId> stack) {
  return array_of(localizer::frames_of(catalog, stack), [&](const localizer::StackFrame& frame) {
    Json json = with_site(Json::object(), catalog, frame.site);
    json["function"] = text_or_null(frame.source.function);
    json["file"] = text_or_null(frame.source.file);
    json["line"] = frame.source.file.empty() ? Json() : Json(frame.source.line);
    return json;
  });
}

Json recovery_json(const Catalog& catalog, const Recovery& recovery) {
  const auto place = [&](SiteId site) {
    return site != kNoSite ? with_site(Json::object(), catalog, site) : Json();
  };
  return {{"outcome", name_of(recovery.record.outcome)},
          {"reason", text_or_null(recovery.reason)},
          {"culprit", place(recovery.culprit)},
          {"resumed_at", place(recovery.point)},
          {"attempts", recovery.record.attempts},
          {"waited_ns", recovery.record.waited},
          {"search_ns", recovery.record.first_search},
          {"locks_released", recovery.record.locks_released},
          {"blocks_freed", recovery.record.blocks_freed}};
}

Json failure_json(const Catalog& catalog, const AnalyzedRun& run) {
  const Failure failure = run.failure.value_or(Failure{});
  return with_site(
      {{"dump", run.dump},
       {"hunted", run.is_hunted},
       {"examined", !run.is_outline},
       {"symptom", failure.symptom},
       {"recovered", run.was_recovered()},
       {"recovery", failure.recovery ? recovery_json(catalog, *failure.recovery) : Json()},
       {"detail", text_or_null(failure.detail)},
       {"program", run.program},
       {"build_id", to_hex(run.build_id)},
       {"arguments", run.arguments},
       {"routine", text_or_null(failure.routine)},
       {"stack", stack_json(catalog, failure.stack)},
       {"stalled_thread", run.stalled_thread() != 0 ? Json(run.stalled_thread()) : Json()},
       {"thread", failure.thread}},
      catalog, failure.site);
}

template <typename Value, typename Convert>
Json or_null(const std::optional<Value>& value, Convert convert) {
  return value ? Json(convert(*value)) : Json();
}

// What the statistical methods add to a finding.
Json with_statistics(Json json, const Catalog& catalog, const Finding& finding) {
  json["score"] = or_null(finding.statistics.score, std::identity());
  json["support"] = or_null(finding.statistics.support, [](const Support& support) {
    return Json{{"failing", support.failing},
                {"of_failing", support.of_failing},
                {"passing", support.passing},
                {"of_passing", support.of_passing}};
  });
  json["macros"] = array_of(finding.statistics.macros, [&](const Macro& macro) {
    const auto place = [&](SiteId site) { return with_site(Json::object(), catalog, site); };
    return Json{{"thread", macro.thread},
                {"accesses", macro.accesses},
                {"sites", array_of(macro.sites, place)}};
  });
  json["position"] = or_null(finding.statistics.position, [](const Position& position) {
    return Json{{"function", position.function},
                {"caller", text_or_null(position.caller)},
                {"depth", position.depth},
                {"order", position.order}};
  });
  json["invariants"] = array_of(finding.statistics.invariants, [](const BrokenInvariant& broken) {
    return Json{{"function", broken.function},
                {"at", broken.is_at_exit ? "exit" : "entry"},
                {"invariant", invariant_in_words(broken)},
                {"values", text_or_null(values_in_words(broken))},
                {"instead", text_or_null(broken.instead)}};
  });
  return json;
}

Json access_json(const Catalog& catalog, const Access& access) {
  Json json =
      with_site({{"op", name_of(access.op)}, {"thread", access.thread}}, catalog, access.site);
  json["variable"] = text_or_null(catalog.location_name(access.location));
  json["executed"] = access.executed;
  json["certain"] = access.is_certain;
  json["part"] = text_or_null(std::string(name_of(access.part)));
  json["thread_name"] = text_or_null(access.thread_name);
  json["value"] = or_null(access.value, hex);
  json["locks"] = or_null(access.locks, names_of_locks);
  json["stack"] = stack_json(catalog, access.stack);
  return json;
}

Json finding_json(const Catalog& catalog, const Finding& finding, size_t rank) {
  Json json{
      {"rank", rank},
      {"kind", name_of(finding.kind())},
      {"evidence", name_of(finding.evidence)},
      {"methods", methods_of(finding)},
      {"variables", variables_of(catalog, finding.accesses)},
      {"accesses", array_of(finding.accesses,
                            [&](const Access& access) { return access_json(catalog, access); })},
      {"advice", text_or_null(advice_in_words(catalog, finding))},
      {"shortfalls", array_of(finding.shortfalls, [](Shortfall each) { return name_of(each); })},
      {"summary", what_went_wrong(catalog, finding)},
      {"reasons", reasons_in_words(catalog, finding)},
      {"found_by", text_or_null(finding.experiment.found_by)},
      {"tied", finding.standing.is_tied},
      {"groups", array_of(finding.standing.groups, [](size_t group) { return group + 1; })},
      {"passing_runs", text_or_null(passing_runs_in_words(catalog, finding))},
      {"feeds_failure", finding.is_in_slice()},
      {"failed_runs", finding.standing.failures},
      {"witnesses", finding.passing.witnesses},
      {"witnesses_sampled", finding.passing.were_sampled},
      {"dump", finding.dump},
      {"cause",
       or_null(misuse_of_memory(finding), [](format::RootCause cause) { return name_of(cause); })},
      {"rounds", or_null(finding.experiment.isolation,
                         [](const format::Isolation& each) { return each.rounds; })}};
  return with_statistics(std::move(json), catalog, finding);
}

Json group_json(const Report& report, size_t number) {
  const std::vector<size_t>& failures = report.analysis.groups[number].failures;
  const AnalyzedRun& latest = report.runs.failed[failures.back()];
  const std::vector<size_t> ranks = localizer::ranks_of_group(report.analysis, number);
  return with_site(
      {{"group", number + 1},
       {"program", latest.program},
       {"build_id", to_hex(latest.build_id)},
       {"symptom", latest.failure ? latest.failure->symptom : ""},
       {"dumps",
        array_of(failures, [&](size_t failure) { return report.runs.failed[failure].dump; })},
       {"findings", ranks},
       {"why_no_finding", ranks.empty() ? Json(why_no_finding(report, number)) : Json()}},
      report.catalog, latest.failure ? latest.failure->site : kNoSite);
}

Json event_json(const Catalog& catalog, const AnalyzedRun& run, const Event& event) {
  const Object& object = run.objects[event.object];
  return with_site(
      {{"begin_ns", since_start(run, event.time.begin)},
       {"end_ns", since_start(run, event.time.end)},
       {"thread", event.thread},
       {"op", name_of(event.op)},
       {"object", name_of(catalog, object)},
       {"address", object.kind == ObjectKind::kThread ||
                           (event.provenance == Provenance::kTrace && object.address == 0)
                       ? Json()
                       : Json(hex(object.address))},
       {"source", name_of(event.provenance)},
       {"iteration", event.iteration}},
      catalog, event.site);
}

Json watch_json(const Catalog& catalog, const AnalyzedRun& run, const Watch& watch) {
  return {{"object", subject_of(catalog, run, watch)},
          {"begin_ns", since_start(run, watch.time.begin)},
          {"end_ns", since_start(run, std::min(watch.time.end, run.process.dumped_at))},
          {"planned", watch.planned},
          {"hits", watch.hits},
          {"reads", watch.sees_reads},
          {"all_threads", watch.sees_all_threads},
          {"cut_short", watch.cut_short}};
}

Json sample_json(const Catalog& catalog, const AnalyzedRun& run, const Sample& sample) {
  const bool has_address = sample.address != 0;
  return with_site({{"time_ns", since_start(run, sample.time)},
                    {"thread", sample.thread},
                    {"instruction", hex(sample.instruction)},
                    {"op", has_address ? Json(sample.is_store ? "write" : "read") : Json()},
                    {"address", has_address ? Json(hex(sample.address)) : Json()},
                    {"weight", sample.weight},
                    {"contended", sample.is_contended}},
                   catalog, sample.site);
}

Json with_interval(Json json, const AnalyzedRun& run, const Interval& time) {
  json["begin_ns"] = since_start(run, time.begin);
  json["end_ns"] = time.end != format::kForever ? Json(since_start(run, time.end)) : Json();
  return json;
}

Json thread_trace_json(const AnalyzedRun& run, const Thread& thread) {
  constexpr uint64_t kMostBlocks = 10'000;
  const ThreadTrace trace = trace_of(run, thread);
  Json blocks = Json::array();
  uint64_t skipped = trace.blocks - std::min(trace.blocks, kMostBlocks);
  for (const Path* path : trace.paths) {
    for (size_t i = std::min(skipped, path->blocks.size()); i < path->blocks.size(); ++i) {
      blocks.push_back(with_interval({{"address", hex(path->blocks[i].address())},
                                      {"instructions", path->blocks[i].instructions()}},
                                     run, path->time_of(i)));
    }
    skipped -= std::min(skipped, path->blocks.size());
  }
  const auto gap_json = [&](const Gap* gap) {
    return with_interval({{"cause", name_of(gap->cause)},
                          {"address", gap->address != 0 ? Json(hex(gap->address)) : Json()}},
                         run, gap->time);
  };
  return {{"thread", thread.number},
          {"instructions", trace.instructions},
          {"blocks", trace.blocks},
          {"gaps", array_of(trace.gaps, gap_json)},
          {"last_blocks", blocks}};
}

Json trace_json(const AnalyzedRun& run) {
  if (!run.trace) return {};
  return {{"bytes", run.trace->bytes},
          {"instructions", run.trace->instructions},
          {"packets", run.trace->packets},
          {"replayed",
           {{"instructions", run.address_recovery.instructions},
            {"accesses", run.address_recovery.accesses},
            {"with_address", run.address_recovery.with_address}}},
          {"threads", array_of(run.threads, [&](const Thread& thread) {
             return thread_trace_json(run, thread);
           })}};
}

}  // namespace

std::string report_as_json(const Report& report) {
  const auto ranked = [&](const std::vector<Finding>& findings) {
    size_t rank = 0;
    return array_of(findings, [&](const Finding& finding) {
      return finding_json(report.catalog, finding, ++rank);
    });
  };
  size_t group = 0;
  return serialized(
      {{"schema", kSchema},
       {"runs", {{"failed", report.runs.failed.size()}, {"passed", report.runs.passed}}},
       {"left_out",
        {{"failed", report.runs.failed.size() - report.runs.examined_failures()},
         {"passed", report.runs.passing_left_out}}},
       {"failures",
        array_of(report.runs.failed,
                 [&](const AnalyzedRun& run) { return failure_json(report.catalog, run); })},
       {"groups", array_of(report.analysis.groups,
                           [&](const localizer::Group&) { return group_json(report, group++); })},
       {"findings", ranked(report.analysis.findings)},
       {"suspects", ranked(report.analysis.suspects)},
       {"limits", limits_in_words(report.runs)},
       {"warnings", report.runs.warnings}});
}

std::string timeline_as_json(const Catalog& catalog, const AnalyzedRun& run) {
  std::vector<Watch> watches = run.watches;
  std::erase_if(watches, [&](const Watch& watch) { return !is_hardware_watch(run, watch); });
  const auto event = [&](const Event& item) { return event_json(catalog, run, item); };
  const auto thread = [&](const Thread& item) {
    return Json{{"thread", item.number},
                {"tid", item.tid},
                {"name", text_or_null(item.name)},
                {"ended", item.ended},
                {"calls_overwritten", item.events_lost},
                {"stack", array_of(item.stack, [&](SiteId site) {
                   return with_site(Json::object(), catalog, site);
                 })}};
  };
  const auto pair = [&](const CountedPair& item) {
    return Json{{"count", item.count}, {"head", event(*item.head)}, {"tail", event(*item.tail)}};
  };
  const std::string frame = serialized(
      {{"schema", kSchema},
       {"program", run.program},
       {"pid", run.process.pid},
       {"verdict", verdict_of(run)},
       {"failure", run.failure ? failure_json(catalog, run) : Json()},
       {"notes", run.notes},
       {"cost", {{"host_cpu_ns", run.cost.host_cpu}, {"monitor_cpu_ns", run.cost.monitor_cpu}}},
       {"threads", array_of(run.threads, thread)},
       {"watches",
        array_of(watches, [&](const Watch& item) { return watch_json(catalog, run, item); })},
       {"pairs", array_of(count_watched_pairs(run), pair)},
       {"events", Json::array()},
       {"samples",
        array_of(run.samples, [&](const Sample& item) { return sample_json(catalog, run, item); })},
       {"trace", trace_json(run)},
       {"missing_binaries", run.missing_binaries}});
  return with_events(frame, run.events, event);
}

}  // namespace ptmon::report
