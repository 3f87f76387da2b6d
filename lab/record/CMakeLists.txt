add_library(lab_record STATIC leads.cc lifetimes.cc run_dump.cc sharing.cc trace_records.cc)
target_link_libraries(lab_record PUBLIC ptmon_localizer PRIVATE ptmon_os tsl::robin_map)
compile_together(lab_record)
