# Machine code for code_facts_test.cc to read.
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

add_library(facts_library SHARED library.c)
foreach(level O0 O2)
  add_executable(facts_subject.${level} subject.cc)
  target_compile_options(facts_subject.${level} PRIVATE -${level} -g0 -UNDEBUG)
  target_link_libraries(facts_subject.${level} PRIVATE facts_library)
endforeach()

target_compile_options(facts_subject.O0 PRIVATE -fno-pie)
target_link_options(facts_subject.O0 PRIVATE -no-pie)
set_target_properties(facts_subject.O0 PROPERTIES POSITION_INDEPENDENT_CODE OFF EXPORT_COMPILE_COMMANDS OFF)
add_custom_command(TARGET facts_subject.O2 POST_BUILD BYPRODUCTS facts_subject.stripped
  COMMAND ${CMAKE_STRIP} -o facts_subject.stripped $<TARGET_FILE:facts_subject.O2>)
