foreach(check HtmlShowsBothOrdersInABrowserAndKeepsTextAsText SarifPointsAtTheRacingLines
              AFailureWithoutAFindingIsNoCleanReport)
  add_test(NAME Reports.${check}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/reports.sh ${check} ${PROJECT_BINARY_DIR})
endforeach()
