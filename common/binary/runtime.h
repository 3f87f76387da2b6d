// Which code is the runtime: libc, the loader, the C++ library and what they come with. ptmon takes
// the runtime to be correct. It does not analyse that code, and never names it as the place of a
// bug.
//
// A module is classified by the name of its file, never by its folder: a service may install its
// own libraries under /usr/lib, or bring a libstdc++ along. A C++ library that was linked
// statically is classified function by function, and what was inlined from a header by its source
// file.
//
// Nothing here allocates, so hooks and signal handlers may ask.
#pragma once

#include <cstdint>
#include <string_view>

namespace ptmon::x86 {

enum class RuntimePart : uint8_t {
  kNotRuntime,
  kCLibrary,  // with the loader, the vDSO and the probes' own library, on all of which probes run
  kCxxLibrary,
  kSupport,  // libm, the unwinder, or an allocator that takes the place of malloc
};

// Takes a module's path, the name of its file, or that name without its version, as in "libc".
RuntimePart runtime_part_of(std::string_view module);
inline bool is_runtime_module(std::string_view module) {
  return runtime_part_of(module) != RuntimePart::kNotRuntime;
}

// Whether a library lies where the system keeps those that any program may use, as libz and libssl
// do. Such a library need not be the runtime. It only comes second where time or room is short. A
// package's private folder, such as /usr/lib/postgresql, is no such place.
bool is_shared_by_system(std::string_view path);

// Whether the runtime defines this symbol version, as it does GLIBC_2.34.
bool is_runtime_version(std::string_view version);

// Whether a symbol has a name that is reserved for the C++ runtime. An instance of a template, such
// as std::vector<Job>::push_back, has one too, although it is compiled with the program. Operators
// new and delete have none, since a program may replace them.
bool is_cxx_runtime_symbol(std::string_view symbol);

// Whether a module has its own copy of the C++ runtime, to judge by its read-only data.
bool embeds_cxx_runtime(std::string_view read_only_data);

// Whether a source file is part of the C++ runtime's own build, and not an installed header.
bool is_cxx_runtime_source(std::string_view path);

// False for those, for the headers of installed libraries, and for Rust's standard library.
bool is_user_file(std::string_view path);

// Whether a text matches one of these patterns, which blanks separate. A ? in a pattern matches any
// one character, and a * any ending.
bool is_among(std::string_view text, std::string_view patterns);

}  // namespace ptmon::x86
