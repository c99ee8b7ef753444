firn_library(firn_os firn_storage PkgConfig::LIBUV)
