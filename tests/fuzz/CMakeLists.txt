add_library(fuzz_support STATIC checksums.c conversation.c keys.c memory_file.c ../support/scratch.c)
target_link_libraries(fuzz_support PUBLIC firn_server firn_tools)

foreach(target request dispatch script snapshot log rdb config users pattern text primary)
  add_executable(fuzz-${target} ${target}.c)
  target_link_libraries(fuzz-${target} fuzz_support)
  target_link_options(fuzz-${target} PRIVATE -fsanitize=fuzzer)
endforeach()

target_sources(fuzz-primary PRIVATE replica.c)
wrap_calls(fuzz-primary dial_start dial_check dial_end)
