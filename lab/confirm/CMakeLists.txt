add_library(lab_confirm STATIC confirm.cc deadlock.cc diagnosis.cc edges.cc rescue.cc trials.cc)
target_link_libraries(lab_confirm PUBLIC lab_launch lab_predict)
compile_together(lab_confirm)
