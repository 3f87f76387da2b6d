add_library(lab_predict STATIC
  checks.cc invariant_sites.cc lock_cycles.cc lock_sets.cc ordering.cc pairs.cc predict.cc trace.cc
  variables.cc)
target_link_libraries(lab_predict PUBLIC lab_record)
compile_together(lab_predict)
