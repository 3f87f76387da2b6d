add_test(NAME Stored.FormatOneOpensWhole
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/format_1.sh ${PROJECT_BINARY_DIR})
add_test(NAME Stored.FormatTwoOpensWhole
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/format_2.sh ${PROJECT_BINARY_DIR})
