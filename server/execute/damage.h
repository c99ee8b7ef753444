/* Tells the operator of damage to a snapshot. Otherwise only the clients that meet it would hear. */
#pragma once

struct executor;

/* Every read may meet it again, so most calls report nothing. */
void damage_report(struct executor *executor, const char *file_name);

/* Reports what the thaw has met. */
void damage_tick(struct executor *executor);
