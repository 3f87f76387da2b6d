add_library(simulated_pt STATIC perf_file.cc pt_encoder.cc simulation.cc stepper.cc)
target_link_libraries(simulated_pt PUBLIC ptmon_decoder)

add_executable(trace_tests decode_test.cc perf_data_test.cc)
target_link_libraries(trace_tests PRIVATE simulated_pt system_fixture)
set(PTMON_RECORDINGS ${PROJECT_SOURCE_DIR}/../shared/recordings CACHE PATH "perf.data files from real hardware")
target_compile_definitions(trace_tests PRIVATE PTMON_RECORDINGS="${PTMON_RECORDINGS}")
add_dependencies(trace_tests product branchy)
gtest_discover_tests(trace_tests DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES)
