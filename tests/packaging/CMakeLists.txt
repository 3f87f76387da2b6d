foreach(check MainJobRunsFromAnyPrefix MainJobRunsFromThePackage ManPagesNameEveryOptionAndVariable
              CompletionOffersCommandsOptionsAndChoices LibraryExportsAndNeedsOnlyWhatIsListed)
  add_test(NAME Installed.${check}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/installed.sh ${check} ${PROJECT_BINARY_DIR})
  # Each installation writes its manifest into the build folder.
  set_tests_properties(Installed.${check} PROPERTIES RESOURCE_LOCK install_manifest)
endforeach()
