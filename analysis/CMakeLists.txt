add_offline_library(ptmon_analysis .)
target_link_libraries(ptmon_analysis
  PUBLIC ptmon_binary ptmon_model PkgConfig::elfutils tsl::robin_map
  PRIVATE PkgConfig::zstd ZLIB::ZLIB)
