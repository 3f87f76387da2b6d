# A probe saves only the general registers, so nothing that it can reach may use any other.
# That rules out libc's memset and memcpy, which loops would become without -fno-builtin.
add_compile_options(-fno-exceptions -fno-rtti -fno-plt -mno-sse -mno-mmx -fno-builtin
  $<$<COMPILE_LANGUAGE:CXX>:-fno-threadsafe-statics>)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc *.S)
add_library(ptmon-lab SHARED ${sources})
target_link_libraries(ptmon-lab PRIVATE ptmon_format ptmon_os)
target_link_options(ptmon-lab PRIVATE -static-libstdc++ -static-libgcc
  LINKER:--exclude-libs=ALL,--gc-sections,--no-undefined,--as-needed,-z,now,-z,nodelete
  LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/libptmon-lab.map)
set_target_properties(ptmon-lab PROPERTIES LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/libptmon-lab.map)
