/* The sessions that are shown every command. */
#pragma once

#include <stdbool.h>

struct call;
struct session;

/* Each is harmless if there is nothing to change. */
void monitor_start(struct session *session);
void monitor_stop(struct session *session);

bool monitor_is_on(const struct session *session);

void monitors_feed(const struct call *call);
