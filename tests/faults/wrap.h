/* Defines the function that the linker sends the server's calls of `name` to. */
#pragma once

#define WRAP(type, name, parameters) \
    type __real_##name parameters; \
    type __wrap_##name parameters; \
    __attribute__((used)) type __wrap_##name parameters
