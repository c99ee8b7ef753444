#include "tests/unit/unit.h"

int main(void) {
    int failures = run_text_tests() + run_request_tests() + run_hash_tests() + run_table_tests() +
                   run_frozen_tests() + run_keyspace_tests() + run_collection_tests() + run_eviction_tests() +
                   run_log_tests() + run_allocation_tests() + run_settings_tests() + run_commit_tests() +
                   run_checkpoint_tests() + run_admission_tests() + run_timeout_tests() +
                   run_lineage_tests() + run_backlog_tests();
    return failures == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
