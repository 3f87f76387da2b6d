add_library(lab_isolate STATIC
  corruptions.cc isolate.cc objects.cc reordering.cc story.cc suppression_loop.cc)
target_link_libraries(lab_isolate PUBLIC lab_hunt)
compile_together(lab_isolate)
