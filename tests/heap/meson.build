heap_tests = executable('heap-tests',
  'arena.cpp', 'cache.cpp', 'caller_memory.cpp', 'lock_modes.cpp', 'malloc.cpp', 'model.cpp',
  'pool.cpp', 'rcu.cpp', 'support.cpp',
  cpp_args: '-DSANITIZED=@0@'.format(sanitized.to_int()),
  dependencies: [catch2_dep, slabmt_internal_dep, threads_dep, urcu_memb_dep, urcu_qsbr_dep],
  override_options: ['optimization=0'],
)

# These tests look at layouts and at freed objects, which red zones and poison would hide.
heap_env = sanitized ? ['SLABMT_OPTIONS=sanitizer=off'] : []

foreach topic : ['malloc', 'arena', 'limit', 'binding', 'lock', 'caller', 'cache', 'pool', 'rcu']
  test('heap: ' + topic, heap_tests,
    args: '[@0@]'.format(topic),
    env: heap_env,
    suite: 'heap',
    timeout: 300,
  )
endforeach
