add_library(lab_runtime_probes OBJECT
  accesses.cc debugger.cc entry.S loading.cc module_table.cc patches.cc ranges.cc signal_hooks.cc
  signals.cc survey.cc)
target_link_libraries(lab_runtime_probes PUBLIC ptmon_format ptmon_os)
