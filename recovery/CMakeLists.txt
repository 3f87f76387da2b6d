# The search. It runs in signal handlers, so a test holds its undefined symbols to an allow-list.
add_library(ptmon_recovery STATIC
  backward_slice.cc bodies.cc callees.cc dynamic_section.cc frame_rule.cc frames.cc graph.cc
  idempotent_regions.cc library_fault.cc liveness.cc loaded_code.cc machine.cc references.cc
  region_builder.cc search.cc state.cc state_check.cc static_site.cc terms.cc transfer.cc
  transfer_calls.cc values.cc)
target_link_libraries(ptmon_recovery PUBLIC ptmon_binary)
target_compile_options(ptmon_recovery PRIVATE -fno-exceptions -fno-rtti)
