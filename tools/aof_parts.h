/* Looks beside the RDB of Redis's multi-part append-only file for the parts that hold its commands. */
#pragma once

enum aof_parts { AOF_PARTS_NOT_FOUND, AOF_PARTS_EMPTY, AOF_PARTS_HOLD_COMMANDS };

enum aof_parts aof_parts_beside(const char *path);
