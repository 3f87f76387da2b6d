add_library(lab_hunt STATIC
  agenda.cc calibration.cc companions.cc hunt.cc outcome_text.cc pct.cc recipe.cc replay.cc search.cc
  workshop.cc)
target_link_libraries(lab_hunt PUBLIC lab_confirm lab_code_facts PRIVATE nlohmann_json::nlohmann_json)
compile_together(lab_hunt ALONE recipe.cc)
