/* MONITOR. */
#pragma once

#include "server/execute/call.h"

/* Shows a command to every client that has sent MONITOR. */
void monitors_feed(const struct call *call);
