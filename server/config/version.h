/* The release of Redis whose behaviour Firn follows. */
#pragma once

#define REDIS_VERSION "7.0.15"
#define REDIS_VERSION_NUMBER 0x07000f
