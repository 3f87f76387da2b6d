add_library(lab_launch STATIC 
  harvest.cc harvest_calls.cc harvest_stepping.cc process.cc runner.cc watchdog.cc)
target_link_libraries(lab_launch PUBLIC lab_probes fmt::fmt)
compile_together(lab_launch)
