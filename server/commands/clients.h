/* A client's name, which HELLO can set as well as CLIENT. Both reply with an error when they are false. */
#pragma once

#include "server/execute/call.h"

bool call_check_client_name(struct call *call, struct slice name);

/* Replaces *label with a copy of `text`, or with NULL if that is empty. */
bool call_set_label(struct call *call, char **label, struct slice text);
