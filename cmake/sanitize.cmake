# For scripts/sanitize. The build takes longer than the tests, so library templates get
# ASan's checks and their own assertions but neither UBSan's nor coverage counters.
# GCC is the type checker, so Clang's warnings are off.
# The library's code has no type information for the vptr check.
set(sanitizers -fsanitize=address,undefined -fno-sanitize=vptr -fno-sanitize-recover=all)
set(libraries ${CMAKE_CURRENT_LIST_DIR}/library_code.ignorelist)
set(checks ${sanitizers} -fsanitize=fuzzer-no-link -fsanitize-address-outline-instrumentation
  -fsanitize-ignorelist=${libraries} -fsanitize-coverage-ignorelist=${libraries} -gline-tables-only)
set_directory_properties(PROPERTIES COMPILE_OPTIONS "-w;$<$<COMPILE_LANGUAGE:CXX>:${checks}>")
add_compile_definitions(_GLIBCXX_ASSERTIONS)
add_link_options(${sanitizers} -fuse-ld=lld)
