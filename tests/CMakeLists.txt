# Sends the target's calls to each of these functions through __wrap_NAME.
function(wrap_calls target)
  list(TRANSFORM ARGN PREPEND LINKER:--wrap=)
  target_link_options(${target} PRIVATE ${ARGN})
endfunction()

if(FIRN_FUZZ)
  add_subdirectory(fuzz)
endif()
if(NOT FIRN_TESTS)
  return()
endif()

pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)
pkg_check_modules(HIREDIS REQUIRED IMPORTED_TARGET hiredis)

add_compile_options(-Wno-unused-parameter) # cmocka gives every test a state

file(GLOB unit_sources CONFIGURE_DEPENDS unit/*.c)
add_executable(unit-tests ${unit_sources} support/scratch.c)
target_link_libraries(unit-tests firn_server PkgConfig::CMOCKA)
wrap_calls(unit-tests malloc calloc realloc mmap mremap mincore pwrite fallocate fsync fdatasync renameat)
link_without_lto(unit-tests)
add_test(NAME unit COMMAND unit-tests)

add_executable(integration-tests integration/test_server.c support/scratch.c)
target_link_libraries(integration-tests PkgConfig::CMOCKA PkgConfig::HIREDIS)
add_test(NAME integration COMMAND integration-tests $<TARGET_FILE:firn-server>)

# The real server, with a disk, a page cache and a clock that the system tests control.
file(GLOB fault_sources CONFIGURE_DEPENDS faults/*.c)
add_executable(firn-server-faulty ../server/main.c ${fault_sources})
target_link_libraries(firn-server-faulty firn_server)
wrap_calls(firn-server-faulty fstatvfs openat pwrite fsync fdatasync renameat unlinkat linkat ftruncate fallocate
  sync_file_range pread preadv2 sendfile mmap munmap mincore getrusage clock_gettime)
link_without_lto(firn-server-faulty)

add_subdirectory(bench)
