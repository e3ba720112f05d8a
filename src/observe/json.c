/* Statistics as one JSON object, with a line for each row. */
#include "observe/snapshot.h"
#include "os/system.h"

static void put_fields(struct output *out, const struct row *row)
{
    for (const struct field *field = smt_fields; field->name; field++)
        if (field_applies(field, row->scope))
            smt_print(out, "\"%s\": %zu, ", field->name, field_value(field, row));
    smt_print(out, "\"block_size\": %zu", row->stats.block_size);
}

static void put_classes(struct output *out, const struct row *arena)
{
    smt_print(out, ", \"callers_memory\": %s, \"classes\": [",
              arena->callers_memory ? "true" : "false");
    for (size_t i = 1; i <= arena->classes; i++) {
        smt_print(out, "%s\n      {", i > 1 ? "," : "");
        put_fields(out, &arena[i]);
        smt_print(out, "}");
    }
    smt_print(out, "]");
}

static void put_list(struct output *out, const char *key, const struct snapshot *snapshot,
                     enum scope scope)
{
    smt_print(out, ",\n  \"%s\": [", key);
    const char *separator = "";
    EACH_ROW(row, snapshot)
    {
        if (row->scope != scope)
            continue;
        smt_print(out, "%s\n    {\"name\": \"", separator);
        smt_put_name(out, row->name, QUOTE_FOR_JSON);
        smt_print(out, "\", \"id\": %zu, ", row->id);
        put_fields(out, row);
        if (scope == SCOPE_ARENA)
            put_classes(out, row);
        smt_print(out, "}");
        separator = ",";
    }
    smt_print(out, "]");
}

void smt_write_json(struct output *out, const struct snapshot *snapshot)
{
    smt_print(out, "{\n  \"version\": \"%s\",\n  \"pid\": %zu,\n  \"process\": {", SLABMT_VERSION,
              (size_t)smt_process_id());
    put_fields(out, snapshot->rows);
    smt_print(out, ", \"cpu_path\": \"%s\"}", cpu_path_name(snapshot));
    put_list(out, "arenas", snapshot, SCOPE_ARENA);
    put_list(out, "caches", snapshot, SCOPE_CACHE);
    smt_print(out, "\n}\n");
}
