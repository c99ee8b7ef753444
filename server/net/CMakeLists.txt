# The least liburing is 2.1, as in Ubuntu 22.04, which gives its version as 2.0. libaio gives none.
pkg_check_modules(LIBURING REQUIRED IMPORTED_TARGET liburing>=2.0)
firn_library(firn_net firn_observe firn_os PkgConfig::LIBURING PkgConfig::OPENSSL aio)
