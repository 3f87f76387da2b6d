# Programs with one known concurrency bug each, and correct ones, for `ptmon hunt`.
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
add_compile_options(-g -O2 -UNDEBUG)
add_custom_target(corpus)

file(GLOB sources CONFIGURE_DEPENDS *.c *.cc)
foreach(source ${sources} openmp/parallel_sum.c sqlite/shared_connection.c)
  get_filename_component(name ${source} NAME_WE)
  add_executable(corpus_${name} ${source})
  set_target_properties(corpus_${name} PROPERTIES OUTPUT_NAME ${name})
  target_link_libraries(corpus_${name} PRIVATE Threads::Threads)
  add_dependencies(corpus corpus_${name})
endforeach()

target_compile_options(corpus_parallel_sum PRIVATE -fopenmp)
target_link_options(corpus_parallel_sum PRIVATE -fopenmp)
target_link_libraries(corpus_shared_connection PRIVATE -l:libsqlite3.so.0)
