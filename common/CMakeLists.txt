# These four are linked into the library as well, and neither allocate nor throw.
add_library(ptmon_format STATIC
  format/block.cc format/block_packer.cc format/build_id.cc format/plan_reader.cc
  format/record_reader.cc format/record_writer.cc)
# This copy of zstd stays private, so that it is never mixed with one that another library loads.
target_link_libraries(ptmon_format PUBLIC ${ZSTD_ARCHIVE})
target_link_options(ptmon_format INTERFACE LINKER:--exclude-libs=libzstd.a)
add_library(ptmon_os STATIC
  os/aux_ring.cc os/dump_folder.cc os/perf_event.cc os/sample_tap.cc os/seccomp.cc os/source_check.cc)
add_library(ptmon_hardware STATIC
  hardware/event_source.cc hardware/pmu_events.cc hardware/pmu_trial.cc hardware/pt_event.cc)
target_link_libraries(ptmon_hardware PUBLIC ptmon_os)
add_library(ptmon_binary STATIC
  binary/effects.cc binary/eh_frame.cc binary/instruction.cc binary/library_calls.cc binary/runtime.cc)
target_link_libraries(ptmon_binary PUBLIC ${ZYDIS})
foreach(target ptmon_format ptmon_os ptmon_hardware ptmon_binary)
  target_compile_options(${target} PRIVATE -fno-exceptions)
endforeach()

# The library uses this one only on its helper thread, since it allocates.
add_library(ptmon_patching STATIC patching/assembler.cc patching/code_op.cc patching/copier.cc)
target_link_libraries(ptmon_patching PUBLIC ptmon_binary)

add_offline_library(ptmon_model model)
target_link_libraries(ptmon_model PUBLIC ptmon_format fmt::fmt Boost::boost)
