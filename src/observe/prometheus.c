/* Statistics in the Prometheus text format, as slabmt_SCOPE_FIELD. Each scope has families of its
 * own, so that summing one never counts a byte twice. */
#include "observe/snapshot.h"

static const char *const scope_names[SCOPES] = {"process", "arena", "class", "cache"};

static void put_metric(struct output *out, const char *before, enum scope scope,
                       const struct field *field)
{
    smt_print(out, "%sslabmt_%s_%s%s", before, scope_names[scope], field->name,
              field->counter ? "_total" : "");
}

static void put_labels(struct output *out, const struct row *row)
{
    const char *holder = row->scope == SCOPE_CACHE ? "cache" : "arena";
    smt_print(out, "{%s=\"", holder);
    smt_put_name(out, row->name, QUOTE_FOR_PROMETHEUS);
    smt_print(out, "\",%s_id=\"%zu\"", holder, row->id);
    if (row->scope == SCOPE_ARENA)
        smt_print(out, ",memory=\"%s\"}", row->callers_memory ? "caller" : "os");
    else
        smt_print(out, ",block_size=\"%zu\"}", row->stats.block_size);
}

static void put_family(struct output *out, const struct snapshot *snapshot, enum scope scope,
                       const struct field *field)
{
    bool introduced = false;
    EACH_ROW(row, snapshot)
    {
        if (row->scope != scope || out->error)
            continue;
        if (!introduced) {
            put_metric(out, "# HELP ", scope, field);
            smt_print(out, " %s\n", field->help);
            put_metric(out, "# TYPE ", scope, field);
            smt_print(out, " %s\n", field->counter ? "counter" : "gauge");
            introduced = true;
        }
        put_metric(out, "", scope, field);
        if (scope != SCOPE_PROCESS)
            put_labels(out, row);
        smt_print(out, " %zu\n", field_value(field, row));
    }
}

void smt_write_prometheus(struct output *out, const struct snapshot *snapshot)
{
    smt_print(
        out,
        "# HELP slabmt_process_info The allocator's version, and how it guards CPU magazines.\n"
        "# TYPE slabmt_process_info gauge\n"
        "slabmt_process_info{version=\"%s\",cpu_path=\"%s\"} 1\n",
        SLABMT_VERSION, cpu_path_name(snapshot));
    for (enum scope scope = 0; scope < SCOPES; scope++)
        for (const struct field *field = smt_fields; field->name; field++)
            if (field_applies(field, scope))
                put_family(out, snapshot, scope, field);
}
