/* The timer that drives whatever time alone makes due. */
#pragma once

enum { TICKS_PER_SECOND = 10 };
