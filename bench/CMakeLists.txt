find_package(benchmark REQUIRED)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

add_executable(localize_bench localize_bench.cc)
target_link_libraries(localize_bench PRIVATE ptmon_localizer benchmark::benchmark)

add_executable(mining_bench mining_bench.cc)
target_link_libraries(mining_bench PRIVATE ptmon_localizer benchmark::benchmark)

add_executable(stepping_bench stepping_bench.cc)
target_link_libraries(stepping_bench PRIVATE lab_launch)
target_compile_definitions(stepping_bench PRIVATE PTMON_BUILD="${PROJECT_BINARY_DIR}")
add_dependencies(stepping_bench ptmon-lab)

add_executable(storms storms.c)
target_link_libraries(storms PRIVATE Threads::Threads)

add_executable(overhead_bench overhead_bench.cc)
target_link_libraries(overhead_bench PRIVATE child ptmon_os fmt::fmt)
target_compile_definitions(overhead_bench PRIVATE PTMON_BUILD="${PROJECT_BINARY_DIR}")
add_dependencies(overhead_bench product hot_counter storms)

add_executable(memcached_bench memcached_bench.cc)
target_link_libraries(memcached_bench PRIVATE child ptmon_os fmt::fmt Threads::Threads)
target_compile_definitions(memcached_bench PRIVATE PTMON_BUILD="${PROJECT_BINARY_DIR}")
add_dependencies(memcached_bench product)

add_executable(probed_counter probed_counter.c)
target_compile_options(probed_counter PRIVATE -g)
target_link_libraries(probed_counter PRIVATE Threads::Threads)

add_executable(probe_bench probe_bench.cc)
target_link_libraries(probe_bench PRIVATE child fmt::fmt)
target_compile_definitions(probe_bench PRIVATE PTMON_BUILD="${PROJECT_BINARY_DIR}")
add_dependencies(probe_bench product probed_counter)

add_executable(crowd crowd.c)
target_link_libraries(crowd PRIVATE Threads::Threads)

add_executable(footprint_bench footprint_bench.cc)
target_link_libraries(footprint_bench PRIVATE child fmt::fmt)
target_compile_definitions(footprint_bench PRIVATE PTMON_BUILD="${PROJECT_BINARY_DIR}")
add_dependencies(footprint_bench product crowd)

add_executable(late_races late_races.c)
add_executable(late_races_large EXCLUDE_FROM_ALL late_races.c padding.S)
target_compile_definitions(late_races_large PRIVATE LARGE)
set_source_files_properties(padding.S PROPERTIES COMPILE_OPTIONS -g0)
foreach(target late_races late_races_large)
  target_compile_options(${target} PRIVATE -UNDEBUG)
  target_link_libraries(${target} PRIVATE Threads::Threads)
endforeach()

add_executable(recovery_bench recovery_bench.cc)
target_link_libraries(recovery_bench PRIVATE child ptmon_decoder)
target_compile_definitions(recovery_bench PRIVATE PTMON_BUILD="${PROJECT_BINARY_DIR}")
add_dependencies(recovery_bench product late_races)

add_executable(sqlite_clients sqlite_clients.c)
target_link_libraries(sqlite_clients PRIVATE Threads::Threads -l:libsqlite3.so.0)

add_executable(address_bench address_bench.cc)
target_link_libraries(address_bench PRIVATE child machine_support)
target_compile_definitions(address_bench PRIVATE PTMON_BUILD="${PROJECT_BINARY_DIR}")
add_dependencies(address_bench product simulated_machine sqlite_clients)

add_executable(decode_bench decode_bench.cc)
target_link_libraries(decode_bench PRIVATE simulated_pt)
target_compile_definitions(decode_bench PRIVATE PTMON_BUILD="${PROJECT_BINARY_DIR}")
add_dependencies(decode_bench branchy)

add_executable(fleet_bench fleet_bench.cc)
target_link_libraries(fleet_bench PRIVATE child fmt::fmt nlohmann_json::nlohmann_json Threads::Threads)
target_compile_definitions(fleet_bench PRIVATE PTMON_BUILD="${PROJECT_BINARY_DIR}")
add_dependencies(fleet_bench product subjects)

add_executable(turnover turnover.c)
target_link_libraries(turnover PRIVATE Threads::Threads)

add_executable(scale_bench scale_bench.cc)
target_link_libraries(scale_bench PRIVATE child fmt::fmt)
target_compile_definitions(scale_bench PRIVATE PTMON_BUILD="${PROJECT_BINARY_DIR}")
add_dependencies(scale_bench product multitude plug_ins turnover visited1 waiters)

add_subdirectory(large)
add_subdirectory(services)

add_custom_target(benchmarks DEPENDS
  address_bench decode_bench first_failure_bench fleet_bench footprint_bench localize_bench
  memcached_bench mining_bench overhead_bench probe_bench recovery_bench scale_bench
  stepping_bench late_races_large service.large)
