# A probe saves only the general registers, so nothing that it can reach may use any other.
# That rules out libc's memset and memcpy, which loops would become without -fno-builtin.
add_compile_options(-fno-exceptions -fno-rtti -fno-plt -mno-sse -mno-mmx -fno-builtin
  $<$<COMPILE_LANGUAGE:CXX>:-fno-threadsafe-statics>)

add_subdirectory(probes)

add_library(ptmon-lab SHARED
  calls.cc holds.cc hook_c11.cc hook_heap.cc hook_locks.cc hook_threads.cc hook_time.cc
  hook_waits.cc kernel_state.cc lifecycle.cc log.cc steps.cc turns.cc
  stepping/foreign_calls.cc stepping/heap.cc stepping/instructions.cc stepping/memory.cc
  stepping/shadow.cc stepping/steps.cc)
target_link_libraries(ptmon-lab PRIVATE lab_runtime_probes)
target_link_options(ptmon-lab PRIVATE -static-libstdc++ -static-libgcc
  LINKER:--exclude-libs=ALL,--gc-sections,--no-undefined,--as-needed,-z,now,-z,nodelete
  LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/libptmon-lab.map)
set_target_properties(ptmon-lab PROPERTIES LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/libptmon-lab.map)
