pkg_check_modules(SERVER_LIBRARIES REQUIRED IMPORTED_TARGET libuv liburing openssl lua5.1 lua5.1-cjson lua5.1-bitop)
firn_library(firn_server firn_proto firn_storage PkgConfig::SERVER_LIBRARIES aio m)

add_executable(firn-server main.c)
target_link_libraries(firn-server firn_server)
