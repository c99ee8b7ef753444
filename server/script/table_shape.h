/* What a table's keys say about whether it can be written as an array. */
#pragma once

#include <lua.h>
#include <math.h>
#include <stdbool.h>

#include "common/macros.h"

struct table_shape {
    int count;
    lua_Number last_index; /* the greatest key that is a whole number from 1 up */
    bool has_other_keys;
};

/* `table` counts from the bottom of the stack, which needs two free places. */
static inline struct table_shape shape_of_table(lua_State *lua, int table) {
    struct table_shape shape = {0};
    for (lua_pushnil(lua); lua_next(lua, table); lua_pop(lua, 1)) {
        lua_Number key = lua_type(lua, -2) == LUA_TNUMBER ? lua_tonumber(lua, -2) : 0;
        shape.count++;
        if (key >= 1 && key == floor(key))
            shape.last_index = MAX(shape.last_index, key);
        else
            shape.has_other_keys = true;
    }
    return shape;
}
