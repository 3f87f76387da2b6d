add_library(child STATIC child.cc)

add_library(system_fixture STATIC system_test.cc)
target_link_libraries(system_fixture PUBLIC child ptmon_os GTest::gmock nlohmann_json::nlohmann_json)

add_library(perfetto_trace STATIC perfetto_trace.cc)
target_link_libraries(perfetto_trace PUBLIC GTest::gmock nlohmann_json::nlohmann_json)

add_library(run_builder STATIC run_builder.cc)
target_link_libraries(run_builder PUBLIC ptmon_report)

add_offline_library(simulated_pt pt)
target_link_libraries(simulated_pt PUBLIC ptmon_decoder)

add_library(machine_support STATIC machine/address_oracle.cc machine/sysfs_tree.cc)
target_link_libraries(machine_support PUBLIC ptmon_decoder)

add_executable(simulated_machine
  machine/event_rules.cc machine/kernel.cc machine/perf_event.cc machine/simulated_machine.cc)
target_link_libraries(simulated_machine PRIVATE simulated_pt)
compile_together(simulated_machine)
