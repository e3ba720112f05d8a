/* The RCU activity's state. In a build without liburcu these do nothing. */
#pragma once

#if STRESS_RCU
void readers_create(void);
void readers_destroy(void);
/* A thread runs step_rcu only between these two. */
void readers_join(void);
void readers_leave(void);
/* Waits until every deferred free has happened. */
void readers_settle(void);
#else
#define readers_create() ((void)0)
#define readers_destroy() ((void)0)
#define readers_join() ((void)0)
#define readers_leave() ((void)0)
#define readers_settle() ((void)0)
#endif
