# Programs whose code a plan patches.
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/..)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/..)

add_subject(churn churn.cc)
add_subject(gives_up gives_up.c)
add_subject(patched_habits patched_habits.cc -fnon-call-exceptions)
add_subject(shop shop.c)

add_library(tally MODULE tally.c)
target_compile_options(tally PRIVATE -g -O2)
add_dependencies(subjects tally)
