# The folders mirror the product's. A part's own folder has the tests that run in one process, and
# its folder `system` has those that start programs. Those programs are all in `subjects`.
find_package(GTest REQUIRED)
find_package(rapidcheck REQUIRED)
pkg_check_modules(unicorn REQUIRED IMPORTED_TARGET unicorn)
include(GoogleTest)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
set(PTMON_RECORDINGS ${PROJECT_SOURCE_DIR}/../shared/recordings CACHE PATH "perf.data files from real hardware")

add_subdirectory(subjects)

# Test code is not worth the optimizer's time.
add_compile_options(-O0 -g1)
add_compile_definitions(PTMON_BUILD="${PROJECT_BINARY_DIR}" PTMON_SOURCE="${PROJECT_SOURCE_DIR}")
precompile_headers(test_headers <algorithm> <filesystem> <fstream> <map> <set> <thread> <fmt/format.h>
  <gmock/gmock.h> <nlohmann/json.hpp>)
if(precompiled)
  target_link_libraries(test_headers PUBLIC GTest::gmock nlohmann_json::nlohmann_json)
endif()
add_subdirectory(support)
add_subdirectory(fuzz)

# add_tests(FOLDER TIER [LINK LIBRARY...] [NEEDS TARGET...] [ALONE FILE...])
#
# Makes one program of the folder's files, such as collector_system_tests. Its tests are labelled
# with the TIER and with the part, which is the first component of FOLDER.
function(add_tests folder tier)
  cmake_parse_arguments(PARSE_ARGV 2 arg "" "" "LINK;NEEDS;ALONE")
  string(MAKE_C_IDENTIFIER ${folder}_tests target)
  string(REGEX MATCH "^[^/]+" part ${folder})
  file(GLOB sources CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} ${folder}/*.cc ${folder}/*.S)
  add_executable(${target} ${sources})
  target_link_libraries(${target} PRIVATE ${arg_LINK} GTest::gmock_main rapidcheck)
  if(tier STREQUAL system)
    target_link_libraries(${target} PRIVATE system_fixture)
    add_dependencies(${target} product subjects ${arg_NEEDS})
  endif()
  list(TRANSFORM arg_ALONE PREPEND ${folder}/)
  compile_together(${target} ALONE ${arg_ALONE})
  gtest_discover_tests(${target} DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES TEST_LIST ${target})
  file(APPEND ${labels} "set_tests_properties(\${${target}} PROPERTIES LABELS \"${part};${tier}\")\n")
endfunction()

# add_script_test(NAME SCRIPT TIER ARGUMENT...). The script skips by exiting with 77.
function(add_script_test name script tier)
  string(REGEX MATCH "^[^/]+" part ${script})
  add_test(NAME ${name} COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/${script} ${ARGN})
  set_tests_properties(${name} PROPERTIES SKIP_RETURN_CODE 77 LABELS "${part};${tier}")
endfunction()

# gtest_discover_tests cannot pass on a list, so ctest reads the labels from this file.
set(labels ${CMAKE_CURRENT_BINARY_DIR}/labels.cmake)
file(WRITE ${labels} "")

add_tests(analysis quick LINK ptmon_analysis)
add_tests(analysis/system system)
add_tests(cli/system system LINK machine_support ptmon_hardware NEEDS simulated_machine)
add_tests(collector quick LINK collector_handler collector_policy ptmon_decoder
  ALONE free_table_test.cc memory_capture_test.cc)
add_tests(collector/system system LINK collector_handler machine_support ptmon_hardware
  NEEDS simulated_machine ALONE host_test.cc)
add_tests(common quick LINK ptmon_report)
add_tests(common/system system LINK machine_support ptmon_hardware)
add_tests(decoder quick LINK ptmon_decoder)
add_tests(decoder/system system LINK machine_support simulated_pt NEEDS simulated_machine)
add_tests(lab quick LINK lab_isolate)
add_tests(lab/system system LINK lab_isolate ALONE probes_test.cc record_test.cc
  NEEDS corpus explained facts_subject.O0 facts_subject.O2 hunted_subject probed speakers)
add_tests(localizer quick LINK cli_common run_builder ALONE rules_test.cc)
add_tests(localizer/system system LINK machine_support NEEDS simulated_machine ALONE bugs_test.cc)
add_tests(packaging/system system)
add_tests(recovery quick LINK collector_handler ptmon_decoder)
add_tests(recovery/rollback quick LINK ptmon_recovery PkgConfig::unicorn fmt::fmt)
add_tests(recovery/system system ALONE recovery_test.cc retry_test.cc)
add_tests(report quick LINK perfetto_trace run_builder)
add_tests(report/system system LINK perfetto_trace)
target_compile_definitions(decoder_system_tests PRIVATE PTMON_RECORDINGS="${PTMON_RECORDINGS}")
# Only the static libgcc has the unwind rules that recovery asks for.
target_link_options(recovery_tests PRIVATE -pie -static-libgcc -static-libstdc++)
# Several of these at once could use up the machine's thread ids.
file(APPEND ${labels} [[
list(FILTER collector_system_tests INCLUDE REGEX "Many|TenThousand")
set_tests_properties(${collector_system_tests} PROPERTIES RESOURCE_LOCK thread_ids)
]])

include(collector/portability/tests.cmake)
include(packaging/tests.cmake)
set_property(DIRECTORY APPEND PROPERTY TEST_INCLUDE_FILES ${labels})

foreach(check HtmlShowsBothOrdersInABrowserAndKeepsTextAsText SarifPointsAtTheRacingLines
              AFailureWithoutAFindingIsNoCleanReport)
  add_script_test(Reports.${check} report/reports.sh system ${check} ${PROJECT_BINARY_DIR})
endforeach()
add_script_test(Stored.FormatOneOpensWhole stored/format_1.sh quick ${PROJECT_BINARY_DIR})
add_script_test(Stored.FormatTwoOpensWhole stored/format_2.sh quick ${PROJECT_BINARY_DIR})
add_script_test(Stored.ProbeRecordsOpenWhole stored/format_2_probes.sh quick ${PROJECT_BINARY_DIR})
add_script_test(Build.WarningsAreErrorsOnlyWithAPreset scripts/werror.sh system ${PROJECT_SOURCE_DIR})
add_script_test(Layers.IncludesGoOneWay scripts/layers.sh quick ${PROJECT_SOURCE_DIR})
add_script_test(Lint.RemembersOnlyWhatHasNotChanged scripts/tidy.sh system)
add_script_test(SignalSafety.HandlerCodeCallsOnlyWhatIsListed collector/handler_symbols.sh quick
  $<TARGET_FILE:collector_handler> $<TARGET_FILE:ptmon_os> $<TARGET_FILE:ptmon_format>
  $<TARGET_FILE:ptmon_recovery> $<TARGET_FILE:ptmon_binary>)

# __tls_get_addr may allocate, and so call the hook again.
add_test(NAME SignalSafety.HooksNeverCallTlsGetAddr
  COMMAND ${CMAKE_NM} --undefined-only $<TARGET_OBJECTS:collector_hooks> COMMAND_EXPAND_LISTS)
set_tests_properties(SignalSafety.HooksNeverCallTlsGetAddr PROPERTIES
  PASS_REGULAR_EXPRESSION dlsym FAIL_REGULAR_EXPRESSION __tls_get_addr LABELS "collector;quick")

add_test(NAME SignalSafety.TheRecorderUsesOnlyWhatAStubSaves COMMAND_EXPAND_LISTS
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/collector/recorder_code.sh $<TARGET_OBJECTS:collector_recorder>)
set_tests_properties(SignalSafety.TheRecorderUsesOnlyWhatAStubSaves PROPERTIES LABELS "collector;quick")
