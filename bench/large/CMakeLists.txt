add_library(large_padding OBJECT EXCLUDE_FROM_ALL padding.cc)
# With one text section, each copy's code stays together, as that of a real unit does.
target_compile_options(large_padding PRIVATE -g -O2 -fno-exceptions -fno-function-sections)

get_target_property(sources service.O2 SOURCES)
add_executable(service.large EXCLUDE_FROM_ALL ${sources})
target_compile_definitions(service.large PRIVATE _GNU_SOURCE)
target_compile_options(service.large PRIVATE -g -O2 -UNDEBUG)
target_link_libraries(service.large PRIVATE schedule)

# CMake would drop repeated sources. As an option, the copies also come before the service, so a
# search that stops at its first match gains nothing.
string(REPEAT " \"$<TARGET_OBJECTS:large_padding>\"" 64 copies)
target_link_options(service.large PRIVATE "SHELL:${copies}")
add_dependencies(service.large large_padding)
set_target_properties(service.large PROPERTIES
  LINK_DEPENDS $<TARGET_OBJECTS:large_padding> EXPORT_COMPILE_COMMANDS OFF)

add_executable(first_failure_bench first_failure_bench.cc)
target_link_libraries(first_failure_bench PRIVATE child fmt::fmt nlohmann_json::nlohmann_json)
target_compile_definitions(first_failure_bench PRIVATE PTMON_BUILD="${PROJECT_BINARY_DIR}")
add_dependencies(first_failure_bench product service.O2)
