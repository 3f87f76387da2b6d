add_library(cli_common STATIC localize_commands.cc output.cc)
target_link_libraries(cli_common PUBLIC ptmon_report)
target_compile_definitions(cli_common PUBLIC PTMON_VERSION="${PROJECT_VERSION}")

add_executable(pt-localize export_command.cc pt_localize_main.cc)
target_link_libraries(pt-localize PRIVATE cli_common CLI11::CLI11)

# The library's target has taken the name ptmon.
add_executable(ptmon_cli
  audit_command.cc control_client.cc doctor.cc hunt_commands.cc launch.cc live_commands.cc
  metrics.cc ptmon_main.cc run.cc)
target_link_libraries(ptmon_cli
  PRIVATE cli_common lab_isolate ptmon_audit ptmon_hardware CLI11::CLI11 nlohmann_json::nlohmann_json
    Threads::Threads)
set_target_properties(ptmon_cli PROPERTIES OUTPUT_NAME ptmon)
compile_together(ptmon_cli ALONE ptmon_main.cc)
