// Declares _dl_find_object, which <dlfcn.h> does only from glibc 2.35 on. In libptmon.so the
// function is always there: see collector/loader/find_object.h.
#pragma once

#include <dlfcn.h>
#include <link.h>

#ifndef DLFO_EH_SEGMENT_TYPE
// NOLINTBEGIN(readability-identifier-naming): glibc's names
struct dl_find_object {
  unsigned long long dlfo_flags;
  void* dlfo_map_start;
  void* dlfo_map_end;
  link_map* dlfo_link_map;
  void* dlfo_eh_frame;
  unsigned long long reserved[7];
};
extern "C" int _dl_find_object(void* address, dl_find_object* result) noexcept;
// NOLINTEND(readability-identifier-naming)
#endif
