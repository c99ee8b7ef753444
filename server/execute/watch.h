/* Tripping the clients that WATCH keys. */
#pragma once

#include "storage/effect.h"

struct server;

void watch_notice(struct server *server, const struct effect *effect);
void watch_trip_all(struct server *server);
