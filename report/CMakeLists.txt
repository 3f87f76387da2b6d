add_offline_library(ptmon_report . ALONE perfetto.cc)
target_link_libraries(ptmon_report PUBLIC ptmon_localizer PRIVATE nlohmann_json::nlohmann_json)
