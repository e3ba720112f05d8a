core_sources += files(
  'account.c', 'api_arena.c', 'api_cache.c', 'api_malloc.c', 'arena.c', 'block.c', 'cache.c',
  'check.c', 'deferred.c', 'find.c', 'flow.c', 'fork.c', 'guard.c', 'maintenance.c', 'objects.c',
  'pool.c', 'process.c', 'ranges.c', 'rcu.c', 'reclaim.c', 'registry.c', 'sample.c', 'walk.c',
)
