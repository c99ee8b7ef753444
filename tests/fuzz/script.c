/* The input chooses a script: nested calls into everything that the sandbox offers, with awkward arguments.
 * Each script compiles and has no loop, so the fuzzer's time goes to the libraries and their guards. */
#include "proto/reply.h"
#include "tests/fuzz/conversation.h"
#include "tests/fuzz/fuzz.h"

enum { DEEPEST = 6, LONGEST_INPUT = 200 };

static const char functions[] =
    "redis.call redis.pcall redis.error_reply redis.status_reply redis.sha1hex redis.log redis.setresp "
    "redis.set_repl assert collectgarbage error getmetatable ipairs next pairs pcall rawequal rawget "
    "rawset select setmetatable tonumber tostring unpack xpcall coroutine.create coroutine.resume "
    "coroutine.status coroutine.wrap coroutine.yield string.byte string.char string.find string.format "
    "string.gmatch string.gsub string.match string.rep string.reverse string.sub string.upper "
    "table.concat table.foreach table.foreachi table.insert table.maxn table.remove table.sort math.fmod "
    "math.frexp math.ldexp math.max math.random math.randomseed bit.arshift bit.band bit.bswap bit.rol "
    "bit.tobit bit.tohex cjson.decode cjson.encode cjson.new cjson.encode_sparse_array "
    "cjson.encode_max_depth cjson.decode_max_depth cjson.encode_number_precision cjson.encode_keep_buffer "
    "cjson.encode_invalid_numbers cjson.decode_invalid_numbers cmsgpack.pack cmsgpack.unpack "
    "cmsgpack.unpack_one cmsgpack.unpack_limit struct.pack struct.unpack struct.size ";

static const char values[] =
    "nil true false 0 1 -1 3 0.5 8000 2^31-1 -2^31 2^53 2^63 1/0 0/0 t cycle big _G redis cjson.null KEYS "
    "'a' 'k' '*' '#' '%' '%b' '%f[' '(a*)()' '%1%2' '[^' '%99.99f' '%-99s%q' '%c%d' '\\0' '\\r\\n' "
    "'[1,{\"a\":null}]' '\"\\\\ud800' 'GET' 'SET' 'MGET' 'APPEND' 'INCRBYFLOAT' 'KEYS' 'SCAN' 'SELECT' "
    "'INFO' 'COMMAND' 'PUBLISH' 'FLUSHALL' 'SETBIT' 'BITCOUNT' 'BITPOS' 'BITFIELD' 'u8' 'step' "
    "'null' {[9]=1} {[2^31-1]=1} '>!4bi3d' '<Bc0s' 'I32xf' "
    "'c2147483647' '\\146\\129\\1\\192\\203' '\\221\\255\\255\\255\\255' '\\219\\0\\0\\0\\1a' ";

/* Those that a reply or a metatable gives a meaning to. */
static const char fields[] =
    "err ok double big_number map set verbatim_string format string __index __newindex __call __tostring "
    "__gc __mode __lt __metatable ";

static unsigned take_choice(struct slice *choices) {
    if (choices->length == 0) return 0;
    *choices = slice_after(*choices, 1);
    return (uint8_t)choices->data[-1];
}

/* Each of the words is followed by a space. */
static void append_one_of(struct buffer *out, const char *words, struct slice *choices) {
    struct slice rest = slice_of(words);
    for (unsigned skipped = take_choice(choices); skipped > 0; skipped--) {
        slice_take_word(&rest);
        if (rest.length == 0) rest = slice_of(words);
    }
    buffer_append(out, slice_take_word(&rest));
}

static void append_expression(struct buffer *out, struct slice *choices, unsigned depth) {
    enum { VALUE, OTHER_VALUE, FUNCTION, CALL, OTHER_CALL, LIST, RECORD, KINDS };
    unsigned choice = depth == DEEPEST ? VALUE : take_choice(choices), kind = choice % KINDS;
    bool is_call = kind == CALL || kind == OTHER_CALL;
    if (kind < LIST) append_one_of(out, kind < FUNCTION ? values : functions, choices);
    if (kind <= FUNCTION) return;

    buffer_append_byte(out, is_call ? '(' : '{');
    for (unsigned i = 0; i < choice / KINDS % 5; i++) {
        if (i > 0) buffer_append_byte(out, ',');
        if (kind == RECORD) {
            append_one_of(out, fields, choices);
            buffer_append_byte(out, '=');
        }
        append_expression(out, choices, depth + 1);
    }
    buffer_append_byte(out, is_call ? ')' : '}');
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size > LONGEST_INPUT) return 0;
    struct slice choices = {(const char *)data, size};
    struct buffer script = {0}, replies = {0};
    buffer_append(&script, SLICE("local t, cycle, big = {3, 1, 'a', x = 2}, {}, ('ab'):rep(99) "
                                 "cycle[1] = cycle return "));
    append_expression(&script, &choices, 0);

    struct reply requests = {0};
    if (size % 2) buffer_append(&requests.bytes, SLICE("HELLO 3\r\n"));
    reply_array(&requests, 3);
    reply_text(&requests, "EVAL");
    reply_bulk(&requests, buffer_slice(&script));
    reply_text(&requests, "0");
    converse(buffer_slice(&requests.bytes), &replies);
    REQUIRE(replies.length > 0 && !strstr(buffer_text(&replies), "Error compiling script"));
    buffer_release(&replies);
    buffer_release(&script);
    buffer_release(&requests.bytes);
    return 0;
}
