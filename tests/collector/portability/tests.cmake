# What differs between systems: the C library and the host's allocator.
add_library(heap_probe SHARED subjects/portability/heap_probe.cc)
target_link_libraries(heap_probe PRIVATE private_heap)
target_compile_options(heap_probe PRIVATE -fno-builtin)

add_library(older_dlsym MODULE subjects/portability/older_dlsym.c)
target_compile_definitions(older_dlsym PRIVATE _GNU_SOURCE)
target_compile_options(older_dlsym PRIVATE -O2)

add_tests(collector/portability system LINK collector_handler heap_probe NEEDS older_dlsym)
target_sources(collector_portability_tests PRIVATE
  ${PROJECT_SOURCE_DIR}/collector/loader/find_object.cc)
target_link_options(collector_portability_tests PRIVATE
  -pie -static-libgcc -static-libstdc++ LINKER:--wrap=_Unwind_Find_FDE)
target_compile_definitions(collector_portability_tests PRIVATE OLDER_DLSYM="$<TARGET_FILE:older_dlsym>")

function(add_library_check name check library)
  add_script_test(${name} collector/portability/linkage.sh quick ${check} $<TARGET_FILE:${library}>)
endfunction()
add_library_check(PrivateHeap.TheLibraryBindsToNoAllocatorOfTheHosts binds_to_no_allocator ptmon)
add_library_check(PrivateHeap.NoAllocationFunctionLeadsToTheHosts binds_to_no_allocator heap_probe)
add_library_check(Linkage.TheLibraryNeedsTheGlibcThatTheReadmeNames needs_the_named_glibc ptmon)
add_library_check(Linkage.TheLabLibraryNeedsNoLaterGlibc needs_the_named_glibc ptmon-lab)
add_library_check(Linkage.StateThatAForkClearsStartsAsZeros per_run_state_is_small_and_zero ptmon)
add_library_check(Linkage.TheLibraryClaimsNoCetSupport claims_no_cet ptmon)
add_library_check(Linkage.TheLabLibraryClaimsNoCetSupport claims_no_cet ptmon-lab)
