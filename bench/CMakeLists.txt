find_package(benchmark REQUIRED)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

add_executable(localize_bench localize_bench.cc)
target_link_libraries(localize_bench PRIVATE ptmon_localizer benchmark::benchmark)

add_executable(storms storms.c)
target_link_libraries(storms PRIVATE Threads::Threads)

add_executable(overhead_bench overhead_bench.cc)
target_link_libraries(overhead_bench PRIVATE child ptmon_os fmt::fmt)
target_compile_definitions(overhead_bench PRIVATE PTMON_BUILD="${PROJECT_BINARY_DIR}")
add_dependencies(overhead_bench product hot_counter storms)
