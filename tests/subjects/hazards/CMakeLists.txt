add_subject(hazard "main.c;processes.c;signals.c;threads.c")
set_target_properties(hazard PROPERTIES ENABLE_EXPORTS ON)
target_link_options(hazard PRIVATE LINKER:-z,now)

add_subject(own_runtime own_runtime.cc)
set_target_properties(own_runtime PROPERTIES ENABLE_EXPORTS ON)
target_link_options(own_runtime PRIVATE -static-libstdc++)

add_library(allocating_dlsym MODULE allocating_dlsym.c)
target_compile_options(allocating_dlsym PRIVATE -O2)
add_dependencies(subjects allocating_dlsym)

add_library(indirect_allocator MODULE indirect_allocator.c)
add_dependencies(subjects indirect_allocator)
