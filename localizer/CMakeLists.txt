add_library(ptmon_localizer STATIC
  agreement.cc call_stack.cc circumstances.cc dataset.cc dump_index.cc finding.cc groups.cc
  localize.cc lock_history.cc plan.cc plan_file.cc ranking.cc relevance.cc rules.cc
  runs.cc sample.cc story.cc thread_order.cc
  access_pairs/comparison.cc access_pairs/couples.cc access_pairs/failed_run.cc
  access_pairs/method.cc access_pairs/pairs.cc access_pairs/procedures.cc
  first_failure/access_order.cc first_failure/deviations.cc first_failure/method.cc
  first_failure/patterns.cc first_failure/story.cc first_failure/symptoms.cc
  first_failure/testimony.cc first_failure/weigh.cc
  invariants/encounter.cc invariants/inference.cc invariants/invariant.cc invariants/method.cc
  invariants/points.cc invariants/reduction.cc
  patterns/encoding.cc patterns/explanations.cc patterns/macros.cc patterns/method.cc
  patterns/sequences.cc patterns/traces.cc
  falcon/method.cc hunt/confirmed.cc isolation/method.cc
  recovery/late_write.cc rings/deadlock.cc rings/lifetime.cc
  report/perfetto.cc report/perfetto_layout.cc report/trace_event_writer.cc
  report/html.cc report/json.cc report/limits.cc report/sarif.cc report/silence.cc
  report/terminal.cc report/text.cc
  report/timeline_text.cc report/timeline_view.cc report/trace_text.cc report/wording.cc)
target_link_libraries(ptmon_localizer
  PUBLIC ptmon_decoder
  PRIVATE nlohmann_json::nlohmann_json tsl::robin_map Threads::Threads)
compile_together(ptmon_localizer ALONE access_pairs/procedures.cc report/perfetto.cc)
