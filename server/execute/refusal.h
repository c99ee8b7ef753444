/* The error replies for requests that admission refuses. Clients match on these texts, which are Redis's. */
#pragma once

#include "server/execute/admission.h"

/* Replies to a client's request, and marks its transaction as refused. */
void refuse_request(struct call *call, enum verdict verdict);

/* The same with an error reply that is already worded. */
void refuse_request_with(struct call *call, const struct error *refusal);

/* For a command inside a transaction or a script. */
void refuse_nested(struct call *call, enum verdict verdict);
