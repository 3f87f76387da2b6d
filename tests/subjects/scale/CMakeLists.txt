# Processes with very many threads, waiters or libraries. bench/scale_bench times the same programs.
foreach(name multitude plug_ins waiters)
  add_subject(${name} ${name}.c)
endforeach()
