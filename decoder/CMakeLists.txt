add_offline_library(ptmon_decoder . ALONE addresses/memory_flow.cc events/trace_events.cc)
target_link_libraries(ptmon_decoder
  PUBLIC ptmon_analysis ${IPT} Threads::Threads
  PRIVATE BZip2::BZip2 LibLZMA::LibLZMA PkgConfig::zstd ZLIB::ZLIB)
