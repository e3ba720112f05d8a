/* The sampling heap profiler. These two are the observer's (heap/sample.h). */
#pragma once

#include "os/base.h"

uint64_t smt_profile_draw(uint64_t *state);
bool smt_profile_record(const void *owner, void *block, size_t size);
