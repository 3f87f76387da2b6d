// What counts as the runtime.

#include "common/binary/runtime.h"

#include <gtest/gtest.h>

namespace ptmon::x86 {
namespace {

TEST(Runtime, IsKnownByItsFilesWhereverTheyLie) {
  for (const char* path : {"/lib/x86_64-linux-gnu/libc.so.6", "/lib64/libc-2.28.so", "libc", "ld",
                           "/lib64/ld-linux-x86-64.so.2", "/lib64/libpthread.so.0"})
    EXPECT_EQ(runtime_part_of(path), RuntimePart::kCLibrary) << path;
  for (const char* path : {"/opt/shop/lib/libstdc++.so.6", "/usr/lib/libc++abi.so.1"})
    EXPECT_EQ(runtime_part_of(path), RuntimePart::kCxxLibrary) << path;
  for (const char* path : {"/usr/lib64/libm.so.6", "/opt/libtcmalloc_minimal.so.4"})
    EXPECT_EQ(runtime_part_of(path), RuntimePart::kSupport) << path;
}

TEST(Runtime, IsNotEveryLibraryUnderUsrLibNorOneWithASimilarName) {
  for (const char* path : {"/usr/lib/libshop.so", "/usr/lib/shop/libcart.so", "/usr/lib/libz.so.1",
                           "/usr/lib/libc-client.so.2007e", "/usr/lib/libpthreadpool.so.0",
                           "/opt/libc++-build/libshop.so", ""})
    EXPECT_FALSE(is_runtime_module(path)) << path;
}

TEST(Runtime, APackagesOwnFolderIsNotSharedByTheSystem) {
  for (const char* path : {"/usr/lib/x86_64-linux-gnu/libsqlite3.so.0", "/lib64/libz.so.1",
                           "/usr/lib/llvm-14/lib/libomp.so.5", "/usr/lib64/gconv/UTF-16.so"})
    EXPECT_TRUE(is_shared_by_system(path)) << path;
  for (const char* path : {"/usr/lib/shop/libcart.so", "/usr/lib/x86_64-linux-gnu/shop/libcart.so",
                           "/usr/libexec/shop/cart.so", "/library/libcart.so", "libcart.so"})
    EXPECT_FALSE(is_shared_by_system(path)) << path;
}

TEST(Runtime, OwnsNamespaceStdButNotOperatorNew) {
  for (const char* symbol : {"_ZNSt6thread4joinEv", "_ZNKSs4sizeEv", "__cxa_throw"})
    EXPECT_TRUE(is_cxx_runtime_symbol(symbol)) << symbol;
  for (const char* symbol : {"_Znwm", "_ZdlPv", "_ZN5Store4openEv", "_Z5Startv", "strlen"})
    EXPECT_FALSE(is_cxx_runtime_symbol(symbol)) << symbol;
}

TEST(Runtime, ItsHeadersAndSourcesAreNotTheUsers) {
  EXPECT_FALSE(is_user_file("/opt/gcc/include/c++/13/bits/stl_map.h"));
  EXPECT_FALSE(is_user_file("/build/gcc/libstdc++-v3/src/c++11/thread.cc"));
  EXPECT_TRUE(is_user_file("/home/me/shop/include/cart.h"));
}

}  // namespace
}  // namespace ptmon::x86
