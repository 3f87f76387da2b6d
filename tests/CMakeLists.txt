find_package(GTest REQUIRED)
find_package(rapidcheck REQUIRED)
include(GoogleTest)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

add_subdirectory(corpus EXCLUDE_FROM_ALL)
add_subdirectory(explained EXCLUDE_FROM_ALL)
add_subdirectory(subjects)

# Test code is not worth the optimizer's time.
add_compile_options(-O0 -g1)

add_library(perfetto_trace STATIC support/perfetto_trace.cc)
target_link_libraries(perfetto_trace PUBLIC GTest::gmock nlohmann_json::nlohmann_json)

add_executable(unit_tests
  support/run_builder.cc
  unit/access_pairs_test.cc unit/collector_test.cc unit/first_failure_test.cc unit/format_test.cc
  unit/agreement_test.cc unit/invariants_test.cc unit/localize_test.cc unit/patterns_test.cc
  unit/blocks_test.cc unit/call_budget_test.cc unit/lock_cycles_test.cc unit/packing_test.cc
  unit/range_index_test.cc unit/thread_table_test.cc
  unit/fleet_test.cc unit/folder_cap_test.cc unit/span_test.cc
  unit/free_table_test.cc unit/memory_capture_test.cc
  unit/perfetto_test.cc unit/recovery_test.cc unit/replay_test.cc unit/rules_test.cc
  unit/table_one_test.cc unit/x86_samples.S unit/x86_test.cc)
target_link_libraries(unit_tests PRIVATE
  cli_common collector_handler collector_policy perfetto_trace GTest::gmock_main rapidcheck)
# Only the static libgcc has the unwind rules that recovery asks for.
target_link_options(unit_tests PRIVATE -pie -static-libgcc -static-libstdc++)
compile_together(unit_tests ALONE unit/free_table_test.cc unit/memory_capture_test.cc
  unit/rules_test.cc)
gtest_discover_tests(unit_tests DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES)

pkg_check_modules(unicorn REQUIRED IMPORTED_TARGET unicorn)
add_executable(rollback_tests
  rollback/effects_harness.S rollback/effects_test.cc rollback/emulator.cc rollback/generator.cc
  rollback/program.cc rollback/rollback_test.cc rollback/statements.cc)
target_link_libraries(rollback_tests PRIVATE ptmon_recovery PkgConfig::unicorn fmt::fmt GTest::gtest_main)
compile_together(rollback_tests)
gtest_discover_tests(rollback_tests DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES)

add_library(child STATIC support/child.cc)

add_library(system_fixture STATIC support/system_test.cc)
target_link_libraries(system_fixture PUBLIC child ptmon_os GTest::gmock_main nlohmann_json::nlohmann_json)
target_compile_definitions(system_fixture PUBLIC
  PTMON_BUILD="${PROJECT_BINARY_DIR}" PTMON_SOURCE="${PROJECT_SOURCE_DIR}")

add_executable(system_tests
  system/audit_test.cc system/bugs_test.cc system/commands_test.cc system/deadlock_test.cc
  system/faults_test.cc system/first_failure_test.cc system/fleet_test.cc system/folder_test.cc
  system/hazards_test.cc system/host_test.cc system/kernel_config_test.cc system/live_test.cc
  system/perfetto_test.cc system/real_programs_test.cc system/recovery_test.cc
  system/retry_test.cc
  system/under_load_test.cc)
target_link_libraries(system_tests PRIVATE perfetto_trace system_fixture)
add_dependencies(system_tests product subjects)
compile_together(system_tests ALONE system/bugs_test.cc system/host_test.cc system/recovery_test.cc
  system/retry_test.cc)
gtest_discover_tests(system_tests DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES)

# Unlike the other system tests, these read the dumps themselves.
add_executable(capture_tests system/capture_test.cc)
target_link_libraries(capture_tests PRIVATE ptmon_decoder system_fixture)
add_dependencies(capture_tests captured ptmon)
gtest_discover_tests(capture_tests DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES)

# What the library must not do to its host.
add_executable(harm_tests
  system/bindings_test.cc system/daemon_test.cc system/sandbox_test.cc unit/bpf_test.cc)
target_link_libraries(harm_tests PRIVATE collector_handler system_fixture)
add_dependencies(harm_tests product subjects)
compile_together(harm_tests)
gtest_discover_tests(harm_tests DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES)

add_subdirectory(fuzz)
add_subdirectory(lab)
add_subdirectory(machine)
add_subdirectory(packaging)
add_subdirectory(portability)
add_subdirectory(reports)
add_subdirectory(scale)
add_subdirectory(stored)
add_subdirectory(trace)

add_test(NAME Lint.RemembersOnlyWhatHasNotChanged COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/scripts/tidy.sh)

add_test(NAME SignalSafety.HandlerCodeCallsOnlyWhatIsListed
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/handler_symbols.sh
    $<TARGET_FILE:collector_handler> $<TARGET_FILE:ptmon_os> $<TARGET_FILE:ptmon_format>
    $<TARGET_FILE:ptmon_recovery> $<TARGET_FILE:ptmon_instruction>)

# It may allocate, and so call the hook again.
add_test(NAME SignalSafety.HooksNeverCallTlsGetAddr
  COMMAND ${CMAKE_NM} --undefined-only $<TARGET_OBJECTS:collector_hooks> COMMAND_EXPAND_LISTS)
set_tests_properties(SignalSafety.HooksNeverCallTlsGetAddr PROPERTIES
  PASS_REGULAR_EXPRESSION dlsym FAIL_REGULAR_EXPRESSION __tls_get_addr)
