pkg_check_modules(TOOL_LIBRARIES REQUIRED IMPORTED_TARGET yajl>=2.1 libcrypto>=3.0)
firn_library(firn_tools firn_proto firn_storage PkgConfig::TOOL_LIBRARIES)

add_executable(firn-snapshot main.c)
target_link_libraries(firn-snapshot firn_tools)
