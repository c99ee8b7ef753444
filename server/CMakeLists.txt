# The layers, from the bottom up. Each is a library that uses only those before it. scripts/check_layers.py reads
# this list, and fails on an include that points the other way.
set(layers config os observe net persist replication execute script commands)

pkg_check_modules(LIBUV REQUIRED IMPORTED_TARGET libuv>=1.40)
# OpenSSL before 3.0 lacks names that net/tls.c uses.
pkg_check_modules(OPENSSL REQUIRED IMPORTED_TARGET openssl>=3.0)

foreach(layer IN LISTS layers)
  add_subdirectory(${layer})
endforeach()

add_library(firn_server STATIC ping.c server.c turn.c)
target_link_libraries(firn_server PUBLIC firn_commands)

add_executable(firn-server main.c)
target_link_libraries(firn-server firn_server)
