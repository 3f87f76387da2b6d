add_library(ptmon_decoder STATIC
  access_events.cc call_events.cc call_log.cc calls.cc catalog.cc decoder.cc decoder_pool.cc dump.cc
  dump_reader.cc dump_trace.cc failure_slice.cc hits.cc input_file.cc iterations.cc limits.cc
  locations.cc object_table.cc packing.cc path.cc range_index.cc
  hunt/accesses.cc hunt/names.cc hunt/parts.cc hunt/proof.cc hunt/records.cc
  history/anchors.cc history/cell.cc history/flow_graph.cc history/grafter.cc history/history.cc
  history/matcher.cc history/past_frees.cc history/recorded.cc history/recorded_imports.cc history/span.cc
  history/slice_variables.cc history/thread_view.cc history/threads.cc history/values.cc history/writes.cc
  locksets/contexts.cc locksets/discipline.cc locksets/field_index.cc locksets/footprints.cc
  locksets/lock_sets.cc locksets/program.cc locksets/summary.cc
  perf/encoding.cc perf/export.cc perf/fields.cc perf/import.cc perf/recording.cc perf/records.cc
  pt/code_images.cc pt/decode.cc pt/packets.cc pt/path_builder.cc pt/segment_decoder.cc
  pt/trace.cc
  replay/code_cache.cc replay/machine.cc replay/memory_flow.cc replay/recorded_calls.cc
  replay/replay.cc replay/shared_cells.cc replay/sightings.cc replay/stack_slots.cc replay/terms.cc
  replay/thread_walk.cc
  recovery_record.cc renumber.cc rewind.cc slice_starts.cc snapshot.cc stack_exposure.cc
  stack_index.cc symptom.cc timeline.cc trace_events.cc watchdog.cc writers.cc
  symbols/binaries.cc symbols/binary.cc symbols/compressed_sections.cc
  symbols/debug_info.cc symbols/debuginfod.cc
  symbols/function_variables.cc symbols/local_variables.cc symbols/parameters.cc
  symbols/places.cc symbols/pointer_types.cc
  symbols/source_position.cc symbols/symbol_table.cc symbols/types.cc symbols/variables.cc)
target_link_libraries(ptmon_decoder PUBLIC ptmon_x86 fmt::fmt tsl::robin_map ${IPT} Threads::Threads)
target_link_libraries(ptmon_decoder PRIVATE BZip2::BZip2 LibLZMA::LibLZMA PkgConfig::zstd ZLIB::ZLIB)
compile_together(ptmon_decoder ALONE replay/memory_flow.cc trace_events.cc)
