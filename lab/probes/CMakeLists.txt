add_library(lab_probes STATIC
  assembler.cc boundaries.cc copier.cc landing_pads.cc module_choice.cc module_code.cc
  probe_server.cc probed_module.cc range_routines.cc rewriter.cc site_finder.cc step_sites.cc
  stubs.cc text_edits.cc)
target_link_libraries(lab_probes PUBLIC ptmon_decoder)
compile_together(lab_probes)
