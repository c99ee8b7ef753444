firn_library(firn_common)
