# Modules that define for themselves what the library hooks.
set(CMAKE_CXX_VISIBILITY_PRESET default)

add_library(own_names SHARED own_names.c)
add_subject(loader loader.c)
target_link_libraries(loader PRIVATE own_names)

foreach(variant plain first second versioned)
  add_library(${variant}_module MODULE module.cc)
  target_compile_definitions(${variant}_module PRIVATE
    NAME="${variant}" HAS_OPERATORS=$<NOT:$<STREQUAL:${variant},plain>>)
  add_dependencies(subjects ${variant}_module)
endforeach()
target_compile_definitions(versioned_module PRIVATE HAS_VERSIONS=1)
target_link_options(versioned_module PRIVATE LINKER:--default-symver)
