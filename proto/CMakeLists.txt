firn_library(firn_proto firn_common)
