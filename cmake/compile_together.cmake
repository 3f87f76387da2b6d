# compile_together(TARGET [ALONE FILE...])
#
# Compiles the C++ files of each folder of TARGET as one unit, or as several of at most 12 files.
# Most of a file's time goes to library headers and templates, which a unit pays for once.
# Files of one unit see each other's local names, so rename one that clashes or list its file
# under ALONE. Call this in the target's own CMakeLists.txt, once all its sources are given.
function(compile_together target)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" ALONE)
  get_target_property(sources ${target} SOURCES)
  add_separate_twin(${target} ${sources})

  list(FILTER sources INCLUDE REGEX "\\.cc$")
  list(REMOVE_ITEM sources ${arg_ALONE})
  list(SORT sources)
  foreach(source IN LISTS sources)
    get_filename_component(folder ${source} DIRECTORY)
    string(MAKE_C_IDENTIFIER "in_${folder}" folder)
    list(APPEND ${folder} ${source})
    list(LENGTH ${folder} count)
    math(EXPR part "(${count} - 1) / 12")
    set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${folder}_${part})
  endforeach()
  set_target_properties(${target} PROPERTIES
    UNITY_BUILD ON UNITY_BUILD_MODE GROUP EXPORT_COMPILE_COMMANDS OFF)
  if(precompiled)
    # A precompiled header serves only code with its own flags, so a program too gets -fPIC.
    set_target_properties(${target} PROPERTIES POSITION_INDEPENDENT_CODE OFF)
    target_compile_options(${target} PRIVATE -fPIC)
    target_link_libraries(${target} PRIVATE ${precompiled})
    target_precompile_headers(${target} REUSE_FROM ${precompiled})
  endif()
endfunction()

# precompile_headers(NAME HEADER...)
#
# Parses library headers once, for every later compile_together in this folder and below it. That is
# only for GCC, since ccache cannot keep what Clang makes of them from one checkout to the next.
function(precompile_headers name)
  if(NOT CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    return()
  endif()
  file(GENERATE OUTPUT ${name}.cc CONTENT "")
  add_library(${name} STATIC ${CMAKE_CURRENT_BINARY_DIR}/${name}.cc)
  target_link_libraries(${name} PUBLIC fmt::fmt)
  target_precompile_headers(${name} PRIVATE ${ARGN})
  set_target_properties(${name} PROPERTIES EXPORT_COMPILE_COMMANDS OFF)
  set(precompiled ${name} PARENT_SCOPE)
endfunction()

# TARGET.separate is not built by default. It gives every file its own entry in
# compile_commands.json, for clang-tidy and for editors.
function(add_separate_twin target)
  add_library(${target}.separate OBJECT EXCLUDE_FROM_ALL ${ARGN})
  foreach(property COMPILE_DEFINITIONS COMPILE_OPTIONS INCLUDE_DIRECTORIES)
    set_property(TARGET ${target}.separate PROPERTY ${property} $<TARGET_PROPERTY:${target},${property}>)
  endforeach()
endfunction()

# add_offline_library(TARGET FOLDER... [ALONE FILE...])
#
# A static library of every C++ file in the folders and below them, compiled together.
function(add_offline_library target)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" ALONE)
  list(TRANSFORM arg_UNPARSED_ARGUMENTS APPEND /*.cc OUTPUT_VARIABLE patterns)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} ${patterns})
  add_library(${target} STATIC ${sources})
  compile_together(${target} ALONE ${arg_ALONE})
endfunction()
