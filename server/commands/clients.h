/* A client's name, which HELLO can set as well as CLIENT. Both reply with an error when they are false. */
#pragma once

#include "server/execute/call.h"
#include "server/execute/session.h"

bool call_check_client_name(struct call *call, struct slice name);

bool call_set_label(struct call *call, enum label label, struct slice text);
