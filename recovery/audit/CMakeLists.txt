add_library(ptmon_audit STATIC audit.cc file_code.cc report.cc site_auditor.cc)
target_link_libraries(ptmon_audit
  PUBLIC ptmon_recovery ptmon_report PRIVATE nlohmann_json::nlohmann_json Threads::Threads)
compile_together(ptmon_audit)
