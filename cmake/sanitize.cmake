# For scripts/sanitize. Nothing is optimized, since the build takes longer than the tests.
# GCC is the type checker, so Clang's warnings are off.
set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
add_compile_options(${sanitizers} -fsanitize=fuzzer-no-link -gline-tables-only -w)
add_compile_definitions(_GLIBCXX_ASSERTIONS)
add_link_options(${sanitizers})
