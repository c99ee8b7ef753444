/* The `struct` table: values to and from the bytes that a format lays out. */
#include <ctype.h>
#include <endian.h>
#include <limits.h>

#include "server/script/binary.h"
#include "server/script/internal.h"

enum { WIDEST_INTEGER = 32, DEFAULT_ALIGNMENT = 8 };

struct format {
    lua_State *lua;
    unsigned steps;
    const char *rest; /* a zero byte ends it */
    enum byte_order order;
    size_t alignment; /* the most that a field is aligned to */
};

enum field_kind {
    FIELD_NONE, /* a space, or a change of byte order or alignment */
    FIELD_SIGNED,
    FIELD_UNSIGNED,
    FIELD_REAL,
    FIELD_FILLER,
    FIELD_FIXED_STRING,
    FIELD_COUNTED_STRING, /* "c0": all of a string, whose length is unpacked just before it */
    FIELD_TERMINATED_STRING,
    FIELD_UNKNOWN,
};

struct field {
    enum field_kind kind;
    size_t size; /* 0 if it depends on the value */
};

static struct format format_from_argument(lua_State *lua) {
    return (struct format){.lua = lua,
                           .rest = luaL_checkstring(lua, 1),
                           .order = BYTE_ORDER == BIG_ENDIAN ? HIGH_BYTE_FIRST : LOW_BYTE_FIRST,
                           .alignment = 1};
}

/* At most INT_MAX, so no format that fits in memory has sizes whose sum overflows. */
static size_t take_number(struct format *format, size_t fallback) {
    if (!isdigit((unsigned char)*format->rest)) return fallback;
    size_t number = 0;
    while (isdigit((unsigned char)*format->rest)) {
        number = 10 * number + (size_t)(*format->rest++ - '0');
        if (number > INT_MAX) luaL_error(format->lua, "integral size overflow");
    }
    return number;
}

static size_t take_integer_width(struct format *format) {
    size_t width = take_number(format, sizeof(int32_t));
    if (width > WIDEST_INTEGER)
        luaL_error(format->lua, "integral size %d is larger than limit of %d", (int)width, WIDEST_INTEGER);
    return width;
}

static size_t take_alignment(struct format *format) {
    size_t alignment = take_number(format, DEFAULT_ALIGNMENT);
    if (__builtin_popcountl(alignment) != 1)
        luaL_error(format->lua, "alignment %d is not a power of 2", (int)alignment);
    return alignment;
}

static struct field take_field(struct format *format) {
    script_step(format->lua, &format->steps);
    switch (*format->rest++) {
    case 'b': return (struct field){FIELD_SIGNED, sizeof(int8_t)};
    case 'B': return (struct field){FIELD_UNSIGNED, sizeof(uint8_t)};
    case 'h': return (struct field){FIELD_SIGNED, sizeof(int16_t)};
    case 'H': return (struct field){FIELD_UNSIGNED, sizeof(uint16_t)};
    case 'l': return (struct field){FIELD_SIGNED, sizeof(int64_t)};
    case 'L':
    case 'T': return (struct field){FIELD_UNSIGNED, sizeof(uint64_t)};
    case 'i': return (struct field){FIELD_SIGNED, take_integer_width(format)};
    case 'I': return (struct field){FIELD_UNSIGNED, take_integer_width(format)};
    case 'f': return (struct field){FIELD_REAL, sizeof(float)};
    case 'd': return (struct field){FIELD_REAL, sizeof(double)};
    case 'x': return (struct field){FIELD_FILLER, 1};
    case 's': return (struct field){FIELD_TERMINATED_STRING, 0};
    case 'c': {
        size_t size = take_number(format, 1);
        return (struct field){size > 0 ? FIELD_FIXED_STRING : FIELD_COUNTED_STRING, size};
    }
    case '<': format->order = LOW_BYTE_FIRST; break;
    case '>': format->order = HIGH_BYTE_FIRST; break;
    case '!': format->alignment = take_alignment(format); break;
    case ' ': break;
    default: return (struct field){FIELD_UNKNOWN, 0};
    }
    return (struct field){FIELD_NONE, 0};
}

/* For the field that was just taken. */
static void refuse_unknown_field(const struct format *format) {
    luaL_argerror(format->lua, 1,
                  lua_pushfstring(format->lua, "invalid format option '%c'", format->rest[-1]));
}

/* For a size such as 3 this aligns to nothing, but it gives Redis's layout. */
static size_t padding_before(const struct format *format, struct field field, size_t offset) {
    if (field.size == 0 || field.kind == FIELD_FIXED_STRING) return 0;
    size_t unit = MIN(field.size, format->alignment), mask = unit - 1;
    return (unit - (offset & mask)) & mask;
}

/* C leaves a number that is out of range undefined. This gives what Redis does on x86-64. */
static uint64_t bits_of_integer(lua_Number number) {
    if (number >= 0x1p64) return 0;
    return number >= 0 ? (uint64_t)number : (uint64_t)truncated(number);
}

static void pack_string(lua_State *lua, struct output *output, struct field field, int argument) {
    struct slice string = lua_check_slice(lua, argument);
    if (field.kind == FIELD_FIXED_STRING) {
        /* Redis blames the next argument. */
        luaL_argcheck(lua, string.length >= field.size, argument + 1, "string too short");
        string.length = field.size;
    }
    output_bytes(output, string);
    if (field.kind == FIELD_TERMINATED_STRING) output_zeros(output, 1);
}

static int struct_pack(lua_State *lua) {
    struct format format = format_from_argument(lua);
    lua_pushnil(lua); /* or the output's slot would be taken for a missing argument */
    struct output output;
    output_open(&output, lua);
    for (int argument = 2; *format.rest;) {
        struct field field = take_field(&format);
        output_zeros(&output, padding_before(&format, field, output.length));
        switch (field.kind) {
        case FIELD_NONE: break;
        case FIELD_SIGNED:
        case FIELD_UNSIGNED:
            output_integer(&output, bits_of_integer(luaL_checknumber(lua, argument++)), field.size,
                           format.order);
            break;
        case FIELD_REAL:
            output_real(&output, luaL_checknumber(lua, argument++), field.size, format.order);
            break;
        case FIELD_FILLER: output_zeros(&output, field.size); break;
        case FIELD_FIXED_STRING:
        case FIELD_COUNTED_STRING:
        case FIELD_TERMINATED_STRING: pack_string(lua, &output, field, argument++); break;
        case FIELD_UNKNOWN: refuse_unknown_field(&format); break;
        }
    }
    output_push(&output);
    return 1;
}

struct input {
    lua_State *lua;
    struct slice data;
    size_t offset;    /* a script can start it past the end */
    int first_result; /* on the stack */
};

static struct slice take(struct input *input, size_t length) {
    bool is_there = input->offset <= input->data.length && length <= input->data.length - input->offset;
    luaL_argcheck(input->lua, is_there, 2, "data string too short");
    struct slice taken = {input->data.data + input->offset, length};
    input->offset += length;
    return taken;
}

/* The length stops being a result. */
static struct slice take_counted_string(struct input *input) {
    lua_State *lua = input->lua;
    if (lua_gettop(lua) < input->first_result || !lua_isnumber(lua, -1))
        luaL_error(lua, "format 'c0' needs a previous size");
    size_t length = bits_of_integer(lua_tonumber(lua, -1));
    lua_pop(lua, 1);
    return take(input, length);
}

static struct slice take_terminated_string(struct input *input) {
    struct slice rest = slice_after(input->data, input->offset);
    size_t length = strnlen(rest.data, rest.length);
    if (length == rest.length) luaL_error(input->lua, "unfinished string in data");
    input->offset += length + 1;
    return (struct slice){rest.data, length};
}

/* Returns the values, and then the position after them. */
static int struct_unpack(lua_State *lua) {
    struct format format = format_from_argument(lua);
    struct slice data = lua_check_slice(lua, 2);
    size_t position = (size_t)luaL_optinteger(lua, 3, 1); /* a negative one is far past the end */
    luaL_argcheck(lua, position > 0, 3, "offset must be 1 or greater");
    struct input input = {lua, data, position - 1, lua_gettop(lua) + 1};
    while (*format.rest) {
        struct field field = take_field(&format);
        take(&input, padding_before(&format, field, input.offset));
        struct slice bytes = take(&input, field.size);
        luaL_checkstack(lua, 2, "too many results");
        switch (field.kind) {
        case FIELD_NONE:
        case FIELD_FILLER: break;
        case FIELD_SIGNED: lua_pushnumber(lua, (lua_Number)signed_from(bytes, format.order)); break;
        case FIELD_UNSIGNED: lua_pushnumber(lua, (lua_Number)unsigned_from(bytes, format.order)); break;
        case FIELD_REAL: lua_pushnumber(lua, real_from(bytes, format.order)); break;
        case FIELD_FIXED_STRING: lua_push_slice(lua, bytes); break;
        case FIELD_COUNTED_STRING: lua_push_slice(lua, take_counted_string(&input)); break;
        case FIELD_TERMINATED_STRING: lua_push_slice(lua, take_terminated_string(&input)); break;
        case FIELD_UNKNOWN: refuse_unknown_field(&format); break;
        }
    }
    position = input.offset + 1;
    lua_pushinteger(lua, (lua_Integer)position);
    return lua_gettop(lua) - input.first_result + 1;
}

static int struct_size(lua_State *lua) {
    struct format format = format_from_argument(lua);
    size_t size = 0;
    while (*format.rest) {
        struct field field = take_field(&format);
        luaL_argcheck(lua, field.kind != FIELD_TERMINATED_STRING, 1, "option 's' has no fixed size");
        luaL_argcheck(lua, field.kind != FIELD_COUNTED_STRING, 1, "option 'c0' has no fixed size");
        /* Here alone, Redis passes over letters and digits that it does not know. */
        if (field.kind == FIELD_UNKNOWN && !isalnum((unsigned char)format.rest[-1]))
            refuse_unknown_field(&format);
        size += padding_before(&format, field, size) + field.size;
    }
    lua_pushnumber(lua, (lua_Number)size);
    return 1;
}

void struct_push_library(lua_State *lua) {
    static const luaL_Reg functions[] = {
        {"pack", struct_pack},
        {"unpack", struct_unpack},
        {"size", struct_size},
        {NULL, NULL},
    };
    lua_newtable(lua);
    luaL_register(lua, NULL, functions);
}
