# Absolute, since bench/large builds them too.
set(sources handlers.c sessions.c main.c pool.c)
list(TRANSFORM sources PREPEND ${CMAKE_CURRENT_SOURCE_DIR}/)

add_subject(service.O2 "${sources}")

add_subject(service.O0 "${sources}" -O0 -fno-pie)
target_link_options(service.O0 PRIVATE -no-pie)
set_target_properties(service.O0 PROPERTIES POSITION_INDEPENDENT_CODE OFF)

# The executable takes the schedule from the library, so that there is only one.
add_library(sessions SHARED handlers.c sessions.c)
target_link_libraries(sessions PRIVATE schedule)
add_executable(service.shared main.c pool.c)
target_link_libraries(service.shared PRIVATE sessions Threads::Threads)
foreach(target sessions service.shared)
  target_compile_options(${target} PRIVATE -g -O2 -UNDEBUG)
endforeach()
add_dependencies(subjects service.shared)

set_target_properties(service.O0 service.shared sessions PROPERTIES EXPORT_COMPILE_COMMANDS OFF)
