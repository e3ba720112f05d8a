if preloadable
  abi_script = files('abi.py')
  abi_libraries = [slabmt_lib, slabmt_malloc_lib]
  test('the binary interface is as recorded', python, args: abi_script, env: commands_env,
       depends: abi_libraries, suite: ['abi', 'once'], timeout: 120)
  run_target('record-abi', command: [python, abi_script, '--record'], env: commands_env,
             depends: abi_libraries)
endif
