# A library that links private_heap has a private C++ runtime, which cannot clash with the host's.
# The linker sends each of its calls of an allocation function to collector/helper/private_heap.cc.
# So code that means the host's allocator must call it through a pointer that it has looked up.
add_library(private_heap OBJECT ${PROJECT_SOURCE_DIR}/collector/helper/private_heap.cc)

set(wrapped aligned_alloc calloc free malloc memalign posix_memalign realloc reallocarray valloc)
foreach(form "" RKSt9nothrow_t St11align_val_t St11align_val_tRKSt9nothrow_t)
  list(APPEND wrapped _Znwm${form} _Znam${form} _ZdlPv${form} _ZdaPv${form})
endforeach()
list(APPEND wrapped _ZdlPvm _ZdaPvm _ZdlPvmSt11align_val_t _ZdaPvmSt11align_val_t)
list(TRANSFORM wrapped PREPEND "LINKER:--wrap=")
target_link_options(private_heap INTERFACE
  -static-libstdc++ -static-libgcc LINKER:--exclude-libs=ALL ${wrapped})
