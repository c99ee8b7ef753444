# The least liburing is 2.1, as in Ubuntu 22.04, which gives its version as 2.0. libaio gives none.
# OpenSSL before 3.0 lacks names that tls.c uses.
pkg_check_modules(SERVER_LIBRARIES REQUIRED IMPORTED_TARGET
  libuv>=1.40 liburing>=2.0 openssl>=3.0 lua5.1>=5.1.5 lua5.1-cjson>=2.1.0 lua5.1-bitop>=1.0.2)
firn_library(firn_server firn_proto firn_storage PkgConfig::SERVER_LIBRARIES aio m)

add_executable(firn-server main.c)
target_link_libraries(firn-server firn_server)
