# Every source here but load.c is one service. accuracy.sh builds them, and `all` does not.
add_compile_options(-O2 -g -UNDEBUG)
add_compile_definitions(_GNU_SOURCE)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

add_library(busy_load OBJECT EXCLUDE_FROM_ALL load.c)
target_link_libraries(busy_load PUBLIC Threads::Threads)

file(GLOB sources CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} *.c *.cc)
list(REMOVE_ITEM sources load.c)
foreach(source IN LISTS sources)
  get_filename_component(name ${source} NAME_WE)
  add_executable(busy.${name} EXCLUDE_FROM_ALL ${source})
  set_target_properties(busy.${name} PROPERTIES OUTPUT_NAME ${name})
  target_link_libraries(busy.${name} PRIVATE busy_load)
endforeach()

target_link_libraries(busy.history_offset PRIVATE Boost::headers)
target_link_libraries(busy.idle_links PRIVATE Boost::headers)
target_link_libraries(busy.label_table PRIVATE tsl::robin_map)
target_link_libraries(busy.missing_strand PRIVATE Boost::headers)
target_link_libraries(busy.tenant_plans PRIVATE nlohmann_json::nlohmann_json)
