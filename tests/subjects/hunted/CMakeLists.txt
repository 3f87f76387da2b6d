add_executable(hunted_subject hunted.c)
target_compile_options(hunted_subject PRIVATE -g -O2)
add_executable(speakers speakers.c)
target_compile_options(speakers PRIVATE -O0)
