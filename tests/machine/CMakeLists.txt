add_library(sysfs_tree STATIC sysfs_tree.cc)

add_executable(simulated_machine event_rules.cc kernel.cc perf_event.cc simulated_machine.cc)
target_link_libraries(simulated_machine PRIVATE simulated_pt)
