# One program that does what probes could break, built three ways.
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
add_compile_options(-g -O2)

add_library(probed_library SHARED library.c)
add_library(probed_plug_in MODULE library.c)
add_library(probed_machine_code OBJECT machine_code.S)

foreach(build O2 O0)
  add_executable(probed.${build} probed.cc)
  target_link_libraries(probed.${build} PRIVATE probed_library probed_machine_code)
endforeach()
target_compile_options(probed.O0 PRIVATE -O0 -fno-pie)
target_link_options(probed.O0 PRIVATE -no-pie)
set_target_properties(probed.O0 PROPERTIES POSITION_INDEPENDENT_CODE OFF EXPORT_COMPILE_COMMANDS OFF)
add_custom_target(probed DEPENDS probed.O2 probed.O0 probed_plug_in)

find_program(CLANG NAMES clang++ clang++-14)
if(CLANG)
  add_custom_command(OUTPUT probed.clang
    COMMAND ${CLANG} -std=c++20 -g -O2 -fno-plt ${CMAKE_CURRENT_SOURCE_DIR}/probed.cc
      $<TARGET_OBJECTS:probed_machine_code> $<TARGET_FILE:probed_library>
      -Wl,-rpath,${CMAKE_CURRENT_BINARY_DIR} -o probed.clang
    DEPENDS probed.cc machine_code.S probed_machine_code probed_library)
  add_custom_target(probed_clang DEPENDS probed.clang)
  add_dependencies(probed probed_clang)
endif()
