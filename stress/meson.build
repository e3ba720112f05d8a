stress_sources = files(
  'arenas.c', 'caches.c', 'failure.c', 'flags.c', 'lifecycle.c', 'main.c', 'mix.c', 'observe.c',
  'pools.c', 'reclaim.c', 'shared.c', 'source.c', 'workers.c',
)

# liburcu's libraries may be missing for the target, or be built for another libc.
stress_rcu = dependency('liburcu-memb', required: false)
stress_has_rcu = stress_rcu.found() and cc.has_function('urcu_memb_call_rcu',
                                                        dependencies: stress_rcu)

stress = executable('slabmt-stress', stress_sources, stress_has_rcu ? 'readers.c' : [],
  c_args: ['-D_GNU_SOURCE', '-DSTRESS_RCU=@0@'.format(stress_has_rcu.to_int())],
  dependencies: [slabmt_internal_dep, threads_dep, stress_has_rcu ? stress_rcu : []],
)

# qemu-user aborts when the forked child of a threaded process starts a thread.
stress_mix = meson.is_cross_build() ? '--mix=all,fork=0' : '--mix=all'

# Name: the settings, then the flags. With sanitizer=off a sanitizer watches slabmt's own code.
foreach name, run : {
  'everything at once': ['decay=1ms', '--threads=8', '--seconds=3', '--seed=1'],
  'many threads, full magazines': ['decay=1s', '--threads=48', '--seconds=2', '--seed=2'],
  'CPU magazines alone': ['thread_cache=0', '--threads=6', '--seconds=1', '--seed=3'],
  'debug mode': ['debug=on', '--threads=4', '--seconds=1', '--seed=5'],
  'blocks shown to a sanitizer': ['sanitizer=on', '--threads=4', '--seconds=1', '--seed=6'],
  'destroy against thread exit': [
    'decay=1ms', '--threads=4', '--seconds=2', '--seed=4',
    '--mix=teardown,churn,renew,trim,observe=100'],
}
  test(name, stress,
    args: [run[1], run[2], run[3], run.get(4, stress_mix)],
    env: {'SLABMT_OPTIONS': 'sanitizer=off,' + run[0]},
    suite: 'stress',
    timeout: 180,
  )
endforeach

test('flags and the report of a failure', find_program('/usr/bin/python3', 'python3'),
  args: [files('test_command.py'), stress],
  suite: ['once', 'native'],
)
