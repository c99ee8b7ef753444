firn_library(firn_base)
