pkg_check_modules(STORAGE_LIBRARIES REQUIRED IMPORTED_TARGET libxxhash liblzf libisal)
firn_library(firn_storage firn_base PkgConfig::STORAGE_LIBRARIES Threads::Threads)
