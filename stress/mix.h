/* The activities that a run mixes. One call is one step, which takes a few milliseconds at most
 * and leaves no other thread or process behind. */
#pragma once

#include "os/sanitizer.h"
#include "random.h"

#if defined(__has_feature)
#define HAS_FEATURE(name) __has_feature(name)
#else
#define HAS_FEATURE(name) 0
#endif
#if defined(__SANITIZE_ADDRESS__) || HAS_FEATURE(address_sanitizer)
#define BUILT_WITH_ASAN 1
#else
#define BUILT_WITH_ASAN 0
#endif

/* Takes the value of --mix. */
void mix_set(const char *list);
void mix_print_help(void);
/* Runs one step of an activity, chosen by weight. */
void mix_step(struct random *random);

void step_malloc(struct random *random);
void step_arenas(struct random *random);
void step_caches(struct random *random);
void step_renew(struct random *random);
void step_burst(struct random *random);
void step_pools(struct random *random);
void step_rcu(struct random *random);
void step_trim(struct random *random);
void step_observe(struct random *random);
void step_churn(struct random *random);
void step_teardown(struct random *random);
void step_migrate(struct random *random);
void step_signals(struct random *random);
void step_fork(struct random *random);
