pkg_check_modules(LUA REQUIRED IMPORTED_TARGET lua5.1>=5.1.5 lua5.1-cjson>=2.1.0 lua5.1-bitop>=1.0.2)
firn_library(firn_script firn_execute PkgConfig::LUA PkgConfig::OPENSSL m)
