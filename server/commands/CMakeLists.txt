firn_library(firn_commands firn_script PkgConfig::OPENSSL m)
