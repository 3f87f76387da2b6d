# Runs a program once under libptmon-lab.so.
add_offline_library(lab_launch launch probes)
target_link_libraries(lab_launch PUBLIC ptmon_decoder ptmon_patching fmt::fmt)

# Hunts, replays and isolates, by many such runs.
add_offline_library(lab_isolate confirm hunt isolate predict record ALONE hunt/replay_file.cc)
target_link_libraries(lab_isolate
  PUBLIC lab_launch ptmon_localizer PRIVATE ptmon_os nlohmann_json::nlohmann_json tsl::robin_map)

add_subdirectory(runtime)
