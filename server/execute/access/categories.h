/* The categories of commands, which rules and COMMAND INFO name. They follow from the command table. */
#pragma once

#include "server/execute/registry.h"

/* With no @. `category` is one of enum command_category. */
const char *category_name(unsigned category);

/* 0 if there is none of that name. */
unsigned category_named(struct slice name);

unsigned categories_of(const struct command_entry *command);
