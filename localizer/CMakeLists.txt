add_offline_library(ptmon_localizer . ALONE methods/access_pairs/procedures.cc)
target_link_libraries(ptmon_localizer PUBLIC ptmon_decoder)
