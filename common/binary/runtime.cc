#include "common/binary/runtime.h"

#include <algorithm>

#include "common/os/text.h"

namespace ptmon::x86 {
namespace {

bool contains(std::string_view text, std::string_view part) { return text.find(part) != text.npos; }

}  // namespace

bool is_among(std::string_view text, std::string_view patterns) {
  while (!patterns.empty()) {
    const std::string_view pattern = os::take_item(patterns, ' ');
    const auto [in_pattern, in_text] = std::ranges::mismatch(
        pattern, text, [](char wanted, char got) { return wanted == '?' || wanted == got; });
    if (in_pattern == pattern.end() ? in_text == text.end() : *in_pattern == '*') return true;
  }
  return false;
}

RuntimePart runtime_part_of(std::string_view module) {
  // Before 2.34, glibc's files had names such as libc-2.31.so.
  const std::string_view file = os::file_name(module);
  if (is_among(file,
               "libc libc.* libc-2* ld ld- ld.so* ld-2.* ld-linux* libpthread libpthread.* "
               "libpthread-2* libdl.* libdl-2.* linux-vdso* libptmon-lab*"))
    return RuntimePart::kCLibrary;
  if (is_among(file, "libstdc++* libc++*")) return RuntimePart::kCxxLibrary;
  return is_among(file,
                  "libm.so* libm-2.* librt.so* librt-2.* libgcc_s* libatomic.so* libunwind* "
                  "libjemalloc* libtcmalloc*")
             ? RuntimePart::kSupport
             : RuntimePart::kNotRuntime;
}

bool is_shared_by_system(std::string_view path) {
  if (path.starts_with("/nix/store/")) return true;
  if (path.starts_with("/usr/")) path.remove_prefix(sizeof "/usr" - 1);
  path.remove_suffix(os::file_name(path).size());
  return is_among(path,
                  "/lib/ /lib64/ /lib/x86_64-linux-gnu/ /lib/gcc/* /lib/llvm* /lib/gconv/ "
                  "/lib64/gconv/ /lib/x86_64-linux-gnu/gconv/ /lib64/glibc-hwcaps/* "
                  "/lib/x86_64-linux-gnu/glibc-hwcaps/*");
}

bool is_runtime_version(std::string_view version) {
  return is_among(version, "GLIBC_* GLIBCXX_* CXXABI_* GCC_*");
}

// In a mangled name, S opens namespace std or one of its streams and strings.
bool is_cxx_runtime_symbol(std::string_view symbol) {
  return is_among(symbol,
                  "_ZS* _ZNS* _ZNKS* _ZN9__gnu_cxx* _ZNK9__gnu_cxx* "
                  "_ZN10__cxxabiv1* _ZNK10__cxxabiv1* __cxa_* __gxx_* __dynamic_cast* _Unwind_* "
                  "execute_native_thread_routine*");
}

// The name of this type, which describes classes, is stored only where the type is defined.
bool embeds_cxx_runtime(std::string_view read_only_data) {
  return contains(read_only_data, "N10__cxxabiv117__class_type_infoE");
}

bool is_cxx_runtime_source(std::string_view path) {
  return contains(path, "/libstdc++-v3/") || contains(path, "/libgcc/") ||
         contains(path, "/libcxx/src/") || contains(path, "/libcxxabi/src/");
}

bool is_user_file(std::string_view path) {
  return !path.empty() && !contains(path, "/include/c++/") && !is_cxx_runtime_source(path) &&
         !is_among(path,
                   "/usr/include/* /usr/local/include/* /usr/lib/* /rustc/* /usr/src/rustc-*");
}

}  // namespace ptmon::x86
