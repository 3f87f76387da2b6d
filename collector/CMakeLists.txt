# Code that may run in a signal handler. A test holds its undefined symbols to an allow-list.
add_library(collector_handler STATIC
  crash/ending.cc crash/go_runtime.cc crash/handlers.cc crash/signal_mask.cc
  dump/call_budget.cc dump/dump_file.cc dump/dump_writer.cc dump/folder.cc dump/folder_cap.cc
  dump/jail_file.cc dump/memory_capture.cc dump/module_records.cc dump/past_frees.cc
  dump/pointed_pages.cc dump/positions.cc dump/probe_records.cc dump/status_records.cc
  dump/thread_finder.cc dump/thread_records.cc
  host/announce.cc host/helper_link.cc host/options.cc host/process.cc host/self_memory.cc
  loader/dynamic_symbols.cc loader/module_history.cc loader/modules.cc
  rollback/back_out.cc rollback/freed_memory.cc rollback/incident.cc rollback/recover.cc
  rollback/reports.cc rollback/retry.cc rollback/retry_policy.cc rollback/workspace.cc
  sandbox/bpf.cc sandbox/filters.cc sandbox/parts.cc sandbox/unread_filters.cc
  state/free_table.cc state/perf_logs.cc state/slot_memory.cc state/sync_ring.cc
  state/thread_table.cc state/trace_log.cc)
target_link_libraries(collector_handler PUBLIC ptmon_format ptmon_os ptmon_recovery)
target_compile_options(collector_handler PRIVATE -fno-exceptions -fno-rtti -Wframe-larger-than=2048)

# Decisions on plain data, which the unit tests link without the hooks.
add_library(collector_policy STATIC
  helper/lock_cycles.cc probes/probe_budget.cc watch/candidates.cc watch/governor.cc)
target_link_libraries(collector_policy PRIVATE collector_handler)

# Runs on the host's threads. Without the PLT, a hook's call to libc is one jump. Hooks rely on
# tail calls, so they are optimized in every kind of build.
add_library(collector_hooks OBJECT
  helper/helper_thread.cc
  hooks/blocking.cc hooks/compensate.cc hooks/heap.cc hooks/hook.cc hooks/lifecycle.cc
  hooks/locks.cc hooks/new_delete.cc hooks/process.cc hooks/seccomp.cc hooks/shortcuts.S
  hooks/signals.cc hooks/syscall.cc hooks/syscall_entry.S hooks/threads.cc hooks/timers.cc
  hooks/waits.cc
  loader/next_symbols.cc
  rollback/detour.cc rollback/named_sites.cc rollback/trap.cc rollback/trap_entry.S
  watch/plan.cc)
target_compile_options(collector_hooks PRIVATE
  -O2 -fno-exceptions -fno-rtti -fno-plt -fno-tree-vectorize -fomit-frame-pointer)
# Intel's Skylake cores decode a jump anew each time if it touches a 32-byte boundary.
target_compile_options(collector_hooks PRIVATE
  $<$<COMPILE_LANG_AND_ID:CXX,GNU>:-Wa,-mbranches-within-32B-boundaries>)

# Runs between any two instructions of the host. A test holds it to calling nothing.
add_library(collector_recorder OBJECT probes/entry.S probes/recorder.cc)
target_compile_options(collector_recorder PRIVATE
  -O2 -mno-sse -mno-mmx -fno-builtin -fno-exceptions -fno-rtti -fno-stack-protector)

add_library(ptmon SHARED
  $<TARGET_OBJECTS:collector_hooks> $<TARGET_OBJECTS:collector_recorder>
  hardware/sampler.cc hardware/tracer.cc
  helper/commands.cc helper/deadlocks.cc helper/event_loop.cc helper/perf_sources.cc
  loader/find_object.cc
  probes/arena.cc probes/code_pages.cc probes/listing.cc probes/mappings.cc
  probes/module_patcher.cc probes/probe_source.cc probes/stub.cc probes/unwinding.cc
  watch/plan_driver.cc watch/recovery_watches.cc watch/rotation.cc watch/watcher.cc)
target_link_libraries(ptmon PRIVATE
  collector_handler collector_policy ptmon_hardware ptmon_patching Boost::boost)
target_compile_definitions(ptmon PRIVATE
  BOOST_ASIO_DISABLE_CO_AWAIT BOOST_ASIO_NO_IOSTREAM
  BOOST_ASIO_NO_DEPRECATED BOOST_ASIO_DISABLE_VISIBILITY)
target_compile_options(ptmon PRIVATE -ftls-model=initial-exec)

# Binding now keeps the loader out of handlers. loader/find_object.cc and helper/event_loop.cc
# have the wrapped functions. Only GNU ld can read exports.ld.
target_link_libraries(ptmon PRIVATE private_heap)
target_link_options(ptmon PRIVATE
  LINKER:--wrap=_dl_find_object,--wrap=_Unwind_Find_FDE,--wrap=epoll_wait
  LINKER:--as-needed,--gc-sections,--no-undefined,-z,now,-z,nodelete
  -fuse-ld=bfd ${CMAKE_CURRENT_SOURCE_DIR}/exports.ld)
set_target_properties(ptmon PROPERTIES LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/exports.ld)
