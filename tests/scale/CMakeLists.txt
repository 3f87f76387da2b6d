# Processes with very many threads, waiters or libraries. bench/scale_bench times the same programs.
foreach(name multitude plug_ins waiters)
  add_executable(${name} ${name}.c)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  target_compile_definitions(${name} PRIVATE _GNU_SOURCE)
  target_compile_options(${name} PRIVATE -g -O2)
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/subjects)
endforeach()

add_executable(scale_tests damaged_test.cc many_libraries_test.cc many_threads_test.cc packed_test.cc)
target_link_libraries(scale_tests PRIVATE ptmon_decoder system_fixture)
add_dependencies(scale_tests product late_config.O2 multitude plug_ins visited1 visited2 waiters)
compile_together(scale_tests)
# Several at once could use up the machine's thread ids.
gtest_discover_tests(scale_tests DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES
  PROPERTIES RESOURCE_LOCK thread_ids)
