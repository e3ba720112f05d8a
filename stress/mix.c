#include "mix.h"

#include "flags.h"

#include <stdio.h>
#include <string.h>

enum { MAX_WEIGHT = 1000000 };

static const struct activity {
    const char *name;
    void (*step)(struct random *); /* NULL if this build cannot run it */
    unsigned weight;
    const char *help;
} activities[] = {
    {"malloc", step_malloc, 1500, "the malloc family, on blocks that all threads share"},
    {"arenas", step_arenas, 1500, "every lock mode, limits, binding, the caller's memory"},
    {"caches", step_caches, 1500, "every lock mode, callbacks, batches, reserves, counts"},
    {"renew", step_renew, 20, "audit an arena or cache; reset, or destroy and create it"},
    {"burst", step_burst, 100, "fill slabs of one size, and empty them around a few survivors"},
    {"pools", step_pools, 50, "fill, iterate and clear a pool"},
    {"rcu", STRESS_RCU ? step_rcu : NULL, 300, "readers against deferred and type-stable frees"},
    {"trim", step_trim, 3, "slabmt_trim, and a soft limit that comes and goes"},
    {"observe", step_observe, 10, "statistics and reports; start, write and stop a profile"},
    {"churn", step_churn, 30, "short-lived threads that allocate in their destructors too"},
    {"teardown", step_teardown, 20, "destroy an arena or cache while its threads exit"},
    {"migrate", step_migrate, 30, "move a thread to another CPU"},
    {"signals", step_signals, 300, "interrupt a thread"},
    {"fork", BUILT_WITH_TSAN ? NULL : step_fork, 1, "a child that works on the inherited heap"},
};
enum { ACTIVITIES = sizeof activities / sizeof *activities };

static unsigned weights[ACTIVITIES];
static unsigned total_weight;

static void set_weight(const char *name, const char *weight)
{
    for (size_t i = 0; i < ACTIVITIES; i++) {
        if (strcmp(name, activities[i].name) != 0)
            continue;
        weights[i] = weight ? (unsigned)parse_number("a weight in --mix", weight, 0, MAX_WEIGHT)
                            : activities[i].weight;
        if (weights[i] && !activities[i].step)
            usage_error("this build cannot run '%s'", name);
        return;
    }
    usage_error("--mix has no activity '%s'", name);
}

static void set_all_weights(void)
{
    for (size_t i = 0; i < ACTIVITIES; i++)
        weights[i] = activities[i].step ? activities[i].weight : 0;
}

void mix_set(const char *list)
{
    char copy[1024];
    if (snprintf(copy, sizeof copy, "%s", list) >= (int)sizeof copy)
        usage_error("--mix is too long");
    char *rest = NULL;
    for (char *item = strtok_r(copy, ", ", &rest); item; item = strtok_r(NULL, ", ", &rest)) {
        if (strcmp(item, "all") == 0) {
            set_all_weights();
        } else {
            const char *name = strsep(&item, "=");
            set_weight(name, item);
        }
    }
    for (size_t i = 0; i < ACTIVITIES; i++)
        total_weight += weights[i];
    if (total_weight == 0)
        usage_error("--mix '%s' leaves nothing to run", list);
}

void mix_print_help(void)
{
    puts("Activities and their default weights:");
    for (const struct activity *a = activities; a < activities + ACTIVITIES; a++)
        printf("  %-9s %5u  %s\n", a->name, a->weight, a->step ? a->help : "(not in this build)");
}

void mix_step(struct random *random)
{
    size_t ticket = random_below(random, total_weight);
    size_t chosen = 0;
    while (ticket >= weights[chosen])
        ticket -= weights[chosen++];
    activities[chosen].step(random);
}
