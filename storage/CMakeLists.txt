# XXH3's results, which snapshots depend on, became final in xxHash 0.8.0.
pkg_check_modules(STORAGE_LIBRARIES REQUIRED IMPORTED_TARGET libxxhash>=0.8.0 liblzf>=3.6 libisal>=2.30)
firn_library(firn_storage firn_common PkgConfig::STORAGE_LIBRARIES Threads::Threads)
