# The language, warnings, hardening and sanitizers. No flag ties the build to this machine's processor.

set(CMAKE_C_STANDARD 17)
set(CMAKE_C_STANDARD_REQUIRED ON)
set(CMAKE_C_EXTENSIONS OFF)
if(CMAKE_VERSION VERSION_LESS 3.21)
  unset(CMAKE_C_STANDARD)
  add_compile_options(-std=c17)
endif()
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()
set(CMAKE_C_FLAGS_RELEASE "-O2 -g") # assertions stay on

include_directories(${PROJECT_SOURCE_DIR})
add_compile_definitions(_GNU_SOURCE FIRN_VERSION="${PROJECT_VERSION}")
add_compile_options(
  -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Wformat=2 -Wundef -Wvla -Wwrite-strings -Wcast-qual
  -Wstrict-prototypes -Wmissing-prototypes -Wimplicit-fallthrough
  -Wno-missing-field-initializers # a table's rows leave trailing fields zero on purpose
  $<$<BOOL:${FIRN_WERROR}>:-Werror>)

include(CheckPIESupported)
check_pie_supported()
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-fno-semantic-interposition -fno-plt -fstack-protector-strong -fstack-clash-protection)
add_link_options(LINKER:-z,relro LINKER:-z,now LINKER:-z,noexecstack LINKER:--as-needed)

if(FIRN_SANITIZE)
  add_compile_options(-O1 -g1 -fno-omit-frame-pointer -fsanitize=${FIRN_SANITIZE} -fno-sanitize-recover=all)
  add_link_options(-fsanitize=${FIRN_SANITIZE})
elseif(CMAKE_BUILD_TYPE STREQUAL Release)
  add_compile_options(-U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2)
  include(CheckIPOSupported)
  check_ipo_supported(RESULT lto_is_supported)
  set(CMAKE_INTERPROCEDURAL_OPTIMIZATION ${lto_is_supported})
  if(FIRN_TESTS AND lto_is_supported AND CMAKE_C_COMPILER_ID STREQUAL GNU)
    set(objects_have_machine_code ON)
    # Without machine code gcc never gives that warning, and with it gives a false one in storage/keyspace/loads.c.
    add_compile_options(-ffat-lto-objects -Wno-maybe-uninitialized)
  endif()
endif()
if(FIRN_FUZZ)
  add_compile_options(-fsanitize=fuzzer-no-link)
endif()

# For a test program, whose link would otherwise compile the whole server again.
function(link_without_lto target)
  if(objects_have_machine_code)
    set_target_properties(${target} PROPERTIES INTERPROCEDURAL_OPTIMIZATION OFF)
    target_link_options(${target} PRIVATE -fno-lto)
  endif()
endfunction()

# A library of every C file in and below the current folder, except main.c.
function(firn_library name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c)
  list(FILTER sources EXCLUDE REGEX "/main\\.c$")
  add_library(${name} STATIC ${sources})
  target_link_libraries(${name} PUBLIC ${ARGN})
endfunction()
