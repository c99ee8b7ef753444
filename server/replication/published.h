/* A published message, on its way from a primary to its replicas. */
#pragma once

#include "common/slice.h"

struct published {
    struct slice channel, message;
    bool is_sharded;
};
