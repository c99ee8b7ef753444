firn_library(firn_persist firn_observe firn_os)
