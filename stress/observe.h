#pragma once

#include <slabmt/slabmt.h>

/* Reads the statistics of `cache`, or if that is NULL of `arena`, and checks their sum. */
void require_stats_add_up(slabmt_arena *arena, slabmt_cache *cache);
