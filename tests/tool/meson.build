if preloadable
  probes = [
    executable('probe', 'probe.c', dependencies: dependency('dl')),
    executable('static-probe', 'probe.c', link_args: '-static', dependencies: dependency('dl')),
  ]
  test('the slabmt command', python, args: files('test_command.py'), env: commands_env,
       depends: [slabmt_tool, slabmt_lib, slabmt_malloc_lib, probes], suite: ['tool', 'once'],
       timeout: 120)
endif
