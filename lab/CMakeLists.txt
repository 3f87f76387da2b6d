add_subdirectory(probes)
add_subdirectory(runtime)
add_subdirectory(record)
add_subdirectory(predict)
