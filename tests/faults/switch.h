/* FAULT_SWITCH=path names a file through which a test changes the disk while the server runs. */
#pragma once

#include <stdbool.h>

/* False while there is no such file. */
bool switch_says(const char *word);

/* Waits for as long as it says this, and reports "a CALL is WORD" on standard error. False if it did not. */
bool switch_holds_up(const char *call, const char *word);
