add_library(machine_support STATIC address_oracle.cc sysfs_tree.cc)
target_link_libraries(machine_support PUBLIC ptmon_decoder)

add_executable(simulated_machine event_rules.cc kernel.cc perf_event.cc simulated_machine.cc)
target_link_libraries(simulated_machine PRIVATE simulated_pt)
compile_together(simulated_machine)

add_executable(machine_tests
  address_test.cc doctor_test.cc events_test.cc export_test.cc hardware_test.cc pmu_source_test.cc
  pt_source_test.cc traced_bugs_test.cc)
target_link_libraries(machine_tests PRIVATE machine_support ptmon_hardware system_fixture rapidcheck)
add_dependencies(machine_tests product simulated_machine subjects)
compile_together(machine_tests)
gtest_discover_tests(machine_tests DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES)
