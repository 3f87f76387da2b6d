add_test(NAME Stored.FormatOneOpensWhole
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/format_1.sh ${PROJECT_BINARY_DIR})
