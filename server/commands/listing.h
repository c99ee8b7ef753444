#pragma once

#include "server/execute/call.h"

#define ELEMENT_SCAN_SYNTAX "key cursor [MATCH pattern] [COUNT count]"

/* HSCAN, SSCAN or ZSCAN. */
void listing_scan_elements(struct call *call, enum value_type type);
