core_sources += files(
  'account.c', 'api_arena.c', 'api_cache.c', 'api_malloc.c', 'arena.c', 'block.c', 'cache.c',
  'check.c', 'deferred.c', 'find.c', 'flow.c', 'fork.c', 'maintenance.c', 'objects.c',
  'pool.c', 'process.c', 'ranges.c', 'rcu.c', 'reclaim.c', 'registry.c', 'sample.c', 'walk.c',
)

guard_sources = files(
  'guard.c', 'guard_body.c', 'guard_books.c', 'guard_cache.c', 'guard_report.c',
  '../os/checker.c', '../os/trace.c',
)
