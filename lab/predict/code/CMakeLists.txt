add_library(lab_code_facts STATIC
  call_meaning.cc code_facts.cc module_file.cc program.cc propagation.cc
  uses.cc value_part.cc)
target_link_libraries(lab_code_facts PRIVATE ptmon_decoder)
compile_together(lab_code_facts)
