/* The commands, a file for each family. */
#pragma once

#include "server/execute/command.h"

/* Ends with one that has no rows. */
extern const struct command_family command_families[];

extern const struct command string_commands[], counter_commands[], bitmap_commands[], bitfield_commands[],
    bitmap_algebra_commands[], hash_commands[], set_commands[], sorted_set_commands[],
    sorted_range_commands[], set_algebra_commands[], sorted_algebra_commands[], sorted_set_pop_commands[],
    list_commands[], list_pop_commands[], key_commands[], inspection_commands[], listing_commands[],
    expiry_commands[], serialization_commands[], database_commands[], connection_commands[],
    client_commands[], transaction_commands[], pubsub_commands[], script_commands[], snapshot_commands[],
    saving_commands[], replication_commands[], config_commands[], user_commands[], memory_commands[],
    info_commands[], monitor_commands[], diagnostic_commands[], introspection_commands[];

/* Replies with the names that match, of the commands that are in any of these categories. */
void list_commands_in(struct call *call, unsigned categories, struct slice pattern);

/* Answers HELP from the rows of its siblings. */
void run_help(struct call *call);
#define HELP_SUBCOMMAND \
    { "help", 2, 0, NO_KEYS, run_help, "", "Lists the subcommands." }
