cmake_minimum_required(VERSION 3.18)
project(firn VERSION 1.1.0 LANGUAGES C DESCRIPTION "Redis-compatible server for strings, with snapshots that can be read in place")

option(FIRN_TESTS "Build the tests and benchmarks" OFF)
option(FIRN_FUZZ "Build the libFuzzer targets (needs clang)" OFF)
option(FIRN_WERROR "Treat warnings as errors" OFF)
set(FIRN_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")

set(CMAKE_OPTIMIZE_DEPENDENCIES ON) # a library is compiled without waiting for those that it uses
if(FIRN_TESTS OR FIRN_FUZZ)
  set_property(GLOBAL PROPERTY RULE_MESSAGES OFF) # make would start cmake to announce each file
endif()

include(cmake/Compiler.cmake)
# Each folder states its libraries' least versions: the oldest releases that Firn has been tested with.
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)

add_subdirectory(common)
add_subdirectory(proto)
add_subdirectory(storage)
add_subdirectory(server)
add_subdirectory(tools)
add_subdirectory(packaging)
if(FIRN_TESTS OR FIRN_FUZZ)
  enable_testing()
  add_subdirectory(tests)
endif()
