cmake_minimum_required(VERSION 3.21)
project(ptmon VERSION 0.1.0 LANGUAGES ASM C CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)

find_program(CCACHE ccache)
if(CCACHE)
  # Without these two, ccache refuses whatever uses a precompiled header.
  set(CMAKE_CXX_COMPILER_LAUNCHER env CCACHE_SLOPPINESS=pch_defines,time_macros ${CCACHE})
endif()

find_package(Boost 1.74 REQUIRED)
find_package(BZip2 REQUIRED)
find_package(CLI11 REQUIRED)
find_package(fmt REQUIRED)
find_package(LibLZMA REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
find_package(tsl-robin-map REQUIRED)
find_package(ZLIB REQUIRED)
find_library(IPT ipt REQUIRED)
find_library(ZSTD_ARCHIVE libzstd.a REQUIRED)
find_library(ZYDIS Zydis REQUIRED)
pkg_check_modules(elfutils REQUIRED IMPORTED_TARGET libdw libelf)
pkg_check_modules(zstd REQUIRED IMPORTED_TARGET libzstd)
if(fmt_VERSION VERSION_GREATER_EQUAL 12)
  # Without this, the latest fmt/core.h leaves out fmt::format.
  target_compile_definitions(fmt::fmt INTERFACE FMT_DEPRECATED_HEAVY_CORE)
endif()

# The presets turn this on. A newer compiler's new warning must not stop a user's own build.
option(PTMON_WERROR "Treat the compiler's warnings as errors" OFF)
add_compile_options(-Wall -Wextra -Wconversion -Wshadow $<$<BOOL:${PTMON_WERROR}>:-Werror>
  -ffunction-sections -fdata-sections)
# Debug files are matched by build id, which not every toolchain adds by itself.
add_link_options(LINKER:--build-id)
include_directories(${PROJECT_SOURCE_DIR})
include(cmake/compile_together.cmake)

option(PTMON_SANITIZE "Build the offline tools with ASan and UBSan, and the fuzzers. Needs Clang" OFF)
if(PTMON_SANITIZE)
  include(cmake/sanitize.cmake)
endif()

include(cmake/private_heap.cmake)
add_subdirectory(common)
add_subdirectory(recovery)
add_subdirectory(collector)

# Line tables are enough for the tools' backtraces, and take a third off their time to compile.
get_directory_property(common_options COMPILE_OPTIONS)
add_compile_options($<$<CONFIG:RelWithDebInfo>:-g1>)
precompile_headers(offline_headers <algorithm> <chrono> <deque> <filesystem> <functional> <map> <memory>
  <mutex> <optional> <set> <span> <string> <unordered_map> <vector> <fmt/format.h> <fmt/ranges.h>)
add_subdirectory(analysis)
add_subdirectory(decoder)
add_subdirectory(localizer)
add_subdirectory(report)
add_subdirectory(recovery/audit)
add_subdirectory(lab)
add_subdirectory(cli)
unset(precompiled)
set_directory_properties(PROPERTIES COMPILE_OPTIONS "${common_options}")

add_subdirectory(demo)
add_subdirectory(packaging)
add_custom_target(product DEPENDS ptmon ptmon-lab ptmon_cli pt-localize)

include(CTest)
if(BUILD_TESTING)
  add_subdirectory(tests)
  add_subdirectory(bench)
endif()
