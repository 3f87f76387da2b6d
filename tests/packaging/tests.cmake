foreach(check MainJobRunsFromAnyPrefix MainJobRunsFromThePackage ManPagesNameEveryOptionAndVariable
              CompletionOffersCommandsOptionsAndChoices LibraryExportsAndNeedsOnlyWhatIsListed)
  add_script_test(Installed.${check} packaging/installed.sh system ${check} ${PROJECT_BINARY_DIR})
  # Each installation writes its manifest into the build folder.
  set_tests_properties(Installed.${check} PROPERTIES RESOURCE_LOCK install_manifest)
endforeach()
