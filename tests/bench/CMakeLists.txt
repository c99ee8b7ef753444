add_executable(bench-load load.c)
target_link_libraries(bench-load firn_common m)

add_executable(bench-theory theory.c alternatives.c baselines.c ../support/scratch.c)
target_link_libraries(bench-theory firn_storage cdb)
