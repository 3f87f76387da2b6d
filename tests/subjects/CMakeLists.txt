# Programs that the system tests run under the monitor.
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

# The lab's subjects choose their own definitions.
foreach(folder corpus explained facts hunted probed)
  add_subdirectory(${folder})
endforeach()

add_compile_definitions($<$<COMPILE_LANGUAGE:C>:_GNU_SOURCE>)
# From GCC 15 on, an unoptimized subject would fail in these before it reaches its own bug.
add_compile_definitions($<$<COMPILE_LANGUAGE:CXX>:_GLIBCXX_NO_ASSERTIONS>)
add_custom_target(subjects)

add_library(schedule STATIC recovery/late_write.c schedule.c)
target_link_libraries(schedule PUBLIC Threads::Threads)

function(add_subject name source)
  add_executable(${name} ${source})
  target_link_libraries(${name} PRIVATE schedule)
  target_compile_options(${name} PRIVATE -g -O2 -UNDEBUG ${ARGN})
  add_dependencies(subjects ${name})
endfunction()

# Both optimized, and unoptimized at a fixed address.
function(add_both_builds source)
  get_filename_component(name ${source} NAME_WE)
  add_subject(${name}.O2 ${source})
  add_subject(${name}.O0 ${source} -O0 -fno-pie)
  target_link_options(${name}.O0 PRIVATE -no-pie)
  set_target_properties(${name}.O0 PROPERTIES POSITION_INDEPENDENT_CODE OFF EXPORT_COMPILE_COMMANDS OFF)
endfunction()

foreach(source
    cleared_field.c copied_value.c double_free.c early_delete.cc late_config.c life_cycle.cc
    lost_update.c ordinary_bugs.c plain_crash.c pointers.cc registry.cc sections.c shapes.c
    stack_option.c stuck_flag.c three_locks.cc thrown_state.cc torn_pair.c under_load.c watched.c
    library_habits.c lifetimes.c
    recovery/cycles.cc recovery/flicker.c recovery/objects.cc recovery/survivors.c recovery/traps.c)
  add_both_builds(${source})
endforeach()

# With a copy of the C++ runtime in the program.
foreach(name early_delete registry thrown_state)
  add_subject(${name}.static ${name}.cc)
  target_link_options(${name}.static PRIVATE -static-libstdc++ -static-libgcc)
  set_target_properties(${name}.static PROPERTIES EXPORT_COMPILE_COMMANDS OFF)
endforeach()

add_subject(inlined_body.static inlined_body.cc -g0)
target_link_options(inlined_body.static PRIVATE -static-libstdc++ -static-libgcc)

add_subject(retries.O2 recovery/retries.c)
add_subject(conventions.O2 recovery/conventions.c)
add_subject(conventions.mcount recovery/conventions.c -pg)
add_subject(conventions.fentry recovery/conventions.c -pg -mfentry)
set_target_properties(conventions.mcount conventions.fentry PROPERTIES EXPORT_COMPILE_COMMANDS OFF)

set_target_properties(survivors.O2 survivors.O0 PROPERTIES ENABLE_EXPORTS ON)
foreach(name objects survivors)
  add_custom_command(TARGET ${name}.O2 POST_BUILD BYPRODUCTS ${name}.stripped
    COMMAND ${CMAKE_STRIP} -o ${name}.stripped $<TARGET_FILE:${name}.O2>)
endforeach()

add_subject(late_config.no_build_id late_config.c)
target_link_options(late_config.no_build_id PRIVATE LINKER:--build-id=none)
set_target_properties(late_config.no_build_id PROPERTIES EXPORT_COMPILE_COMMANDS OFF)

foreach(name branchy busy confine endings habits hot_counter phases)
  add_subject(${name} ${name}.c)
endforeach()

add_subject(captured captured.cc)

# The loader ignores LD_PRELOAD in a set-uid program, but not /etc/ld.so.preload or a dependency.
add_subject(endings.linked endings.c)
target_link_libraries(endings.linked PRIVATE ptmon)
set_target_properties(endings.linked PROPERTIES EXPORT_COMPILE_COMMANDS OFF)

add_subject(confined confined.c)
add_subject(daemon daemon.c)
set_target_properties(daemon PROPERTIES ENABLE_EXPORTS ON)

add_subdirectory(bindings)
add_subdirectory(hazards)
add_subdirectory(planned)
add_subdirectory(scale)
add_subdirectory(service)

foreach(variant 1 2)
  add_library(visited${variant} MODULE visited.c)
  target_compile_definitions(visited${variant} PRIVATE VARIANT=${variant})
  add_dependencies(subjects visited${variant})
endforeach()

add_library(plug_in MODULE plug_in.cc)
target_link_options(plug_in PRIVATE LINKER:-Bsymbolic-functions)
add_library(late_plug_in MODULE recovery/late_plug_in.c)
add_dependencies(subjects late_plug_in plug_in)

add_library(slow_create MODULE slow_create.c)
set_target_properties(slow_create PROPERTIES OUTPUT_NAME pthread-2.slow)
add_dependencies(subjects slow_create)

add_library(mock_debuginfod SHARED mock_debuginfod.c)
set_target_properties(mock_debuginfod PROPERTIES
  OUTPUT_NAME debuginfod SOVERSION 1 LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/mock)
add_dependencies(subjects mock_debuginfod)
