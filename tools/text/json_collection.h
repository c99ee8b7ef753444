/* Reads a collection from the JSON text that json_writer.h describes. */
#pragma once

#include "storage/collection/editor.h"
#include "tools/text/json_writer.h"

/* False unless a member of this name can hold a collection. */
bool json_form_named(struct slice name, struct json_form *form);

/* `text` is a well-formed object or array. The editor's collection is empty, and of the form's type. The
 * error reads on from "line 3". */
bool json_read_collection(struct slice text, struct json_form form, struct editor *editor,
                          struct error *error);
