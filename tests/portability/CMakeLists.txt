# What differs between systems: the C library, the host's allocator and the form of debug sections.
add_library(heap_probe SHARED heap_probe.cc)
target_link_libraries(heap_probe PRIVATE private_heap)
target_compile_options(heap_probe PRIVATE -fno-builtin)

add_library(older_dlsym MODULE older_dlsym.c)
target_compile_definitions(older_dlsym PRIVATE _GNU_SOURCE)
target_compile_options(older_dlsym PRIVATE -O2)

set(from_library ${PROJECT_SOURCE_DIR}/collector/state/find_fde.cc
  ${PROJECT_SOURCE_DIR}/collector/state/find_object.cc)
add_executable(portability_tests
  compressed_debug_test.cc find_fde_test.cc find_object_test.cc private_heap_test.cc ${from_library})
target_link_options(portability_tests PRIVATE
  -pie -static-libgcc -static-libstdc++ LINKER:--wrap=_Unwind_Find_FDE)
target_link_libraries(portability_tests PRIVATE collector_handler heap_probe system_fixture)
target_compile_definitions(portability_tests PRIVATE OLDER_DLSYM="$<TARGET_FILE:older_dlsym>")
add_dependencies(portability_tests older_dlsym product subjects)
compile_together(portability_tests ALONE ${from_library})
gtest_discover_tests(portability_tests DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES)

function(add_library_check name check library)
  add_test(NAME ${name}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/linkage.sh ${check} $<TARGET_FILE:${library}>)
  set_tests_properties(${name} PROPERTIES SKIP_RETURN_CODE 77)
endfunction()
add_library_check(PrivateHeap.TheLibraryBindsToNoAllocatorOfTheHosts binds_to_no_allocator ptmon)
add_library_check(PrivateHeap.NoAllocationFunctionLeadsToTheHosts binds_to_no_allocator heap_probe)
add_library_check(Linkage.TheLibraryNeedsTheGlibcThatTheReadmeNames needs_the_named_glibc ptmon)
add_library_check(Linkage.TheLabLibraryNeedsNoLaterGlibc needs_the_named_glibc ptmon-lab)
add_library_check(Linkage.TheLibraryClaimsNoCetSupport claims_no_cet ptmon)
add_library_check(Linkage.TheLabLibraryClaimsNoCetSupport claims_no_cet ptmon-lab)

add_test(NAME Build.WarningsAreErrorsOnlyWithAPreset
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/werror.sh ${PROJECT_SOURCE_DIR})
