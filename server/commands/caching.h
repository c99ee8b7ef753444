/* CLIENT's subcommands for client-side caching. */
#pragma once

#include "server/execute/call.h"

void caching_run_tracking(struct call *call);
void caching_run_caching(struct call *call);
void caching_run_getredir(struct call *call);
void caching_run_trackinginfo(struct call *call);
